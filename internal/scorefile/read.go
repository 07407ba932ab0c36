// Package scorefile reads members and scores from CSV as people save it, and
// writes CSV that reads back exactly.
//
// Whatever a file marks or makes plain is detected. What could mean two things
// is an error that names the line and the option that settles it.
package scorefile

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
)

const maxProblems = 20 // that one error lists

// An Entry is one line of data.
type Entry struct {
	Member string
	Score  float64
	Meta   string
	Line   int
}

// Options settle what a file leaves open. All may be empty.
type Options struct {
	Encoding                  string
	Decimal                   string // "." or ","
	Repeats                   bool   // a member may come more than once, and each is an entry
	Header                    bool   // there is one, though it may not look it
	MemberColumn, ScoreColumn string // a name in the header, or a number from 1
}

type parser struct {
	Options
	notes     []string
	delimiter rune
	header    row
	exported  bool // the file is as Write made it

	member, score, meta, encoding int // columns, or -1
	width                         int
	sawPoint, sawComma            bool // a score that can be read only that way
}

func (p *parser) note(text string) { p.notes = append(p.notes, text) }

// Read returns a file's entries in order, and notes on what it assumed.
func Read(data []byte, o Options) (entries []Entry, notes []string, err error) {
	p := &parser{Options: o}
	text, err := p.decode(data)
	if err != nil {
		return nil, nil, err
	}
	p.exported = exportedStart.MatchString(text)
	rows, err := p.split(text)
	if err == nil {
		rows, err = p.findColumns(rows)
	}
	if err != nil {
		return nil, nil, err
	}
	p.chooseNotation(rows)
	p.noteColumns()
	entries, err = p.entries(rows)
	return entries, p.notes, err
}

func (p *parser) entries(rows []row) ([]Entry, error) {
	var problems []error
	entries, places := make([]Entry, 0, len(rows)), make(map[string]int, len(rows))
	for _, r := range rows {
		if slices.Equal(r.cells, p.header.cells) {
			continue // files were joined
		}
		e, err := p.entry(r)
		i, repeated := places[e.Member]
		switch {
		case err != nil:
			problems = append(problems, fmt.Errorf("line %d: %w", r.line, err))
		case !repeated || p.Repeats:
			entries, places[e.Member] = append(entries, e), len(entries)
		case entries[i].Score != e.Score || entries[i].Meta != e.Meta:
			problems = append(problems, fmt.Errorf("line %d: %.60q is also on line %d, with another value", r.line, e.Member, entries[i].Line))
		}
	}
	if last := len(entries) - 1; !p.exported && endsInTotal(entries) {
		problems = append(problems, fmt.Errorf("line %d: %q is the sum of the scores above it; delete that line, or move it up if it is a member",
			entries[last].Line, entries[last].Member))
	}
	if more := len(problems) - maxProblems; more > 0 {
		problems = append(problems[:maxProblems], fmt.Errorf("and %d more", more))
	}
	if len(problems) > 0 {
		return nil, errors.Join(problems...)
	}
	return entries, nil
}

var totalName = regexp.MustCompile(`(?i)^\W*(grand |sub)?(total|sum|summe|gesamt|somme|suma|totale|totaal|итого)s?\W*$`)

// endsInTotal reports whether a spreadsheet's row of totals came along.
func endsInTotal(entries []Entry) bool {
	if len(entries) < 3 {
		return false
	}
	sum, last := 0.0, entries[len(entries)-1]
	for _, e := range entries[:len(entries)-1] {
		sum += e.Score
	}
	return totalName.MatchString(last.Member) && math.Abs(sum-last.Score) <= 1e-6*math.Abs(sum)
}

func (p *parser) entry(r row) (e Entry, err error) {
	if len(r.cells) > p.width {
		return e, fmt.Errorf("there are %d cells instead of %d; a cell that holds %q needs quotes", len(r.cells), p.width, p.delimiter)
	}
	e = Entry{Member: r.cell(p.member), Meta: r.cell(p.meta), Line: r.line}
	if e.Score, err = p.parseScore(r.cell(p.score)); err != nil {
		return e, err
	}
	switch how := strings.TrimSpace(r.cell(p.encoding)); {
	case how == hexEncoding:
		return unhex(e)
	case how != "":
		return e, fmt.Errorf("the encoding %.40q is unknown", how)
	case isBlank(e.Member):
		return e, errors.New("the member is missing")
	}
	e.Member, e.Meta = unguard(e.Member), unguard(e.Meta)
	return e, nil
}
