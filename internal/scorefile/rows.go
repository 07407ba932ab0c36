package scorefile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// A row is a line of the file that is not blank.
type row struct {
	line   int
	cells  []string // without empty ones at the end
	padded bool     // it had some
}

func (r row) cell(column int) string {
	if column < 0 || column >= len(r.cells) {
		return ""
	}
	return r.cells[column]
}

func isBlank(cell string) bool { return strings.TrimSpace(cell) == "" }

// filled returns the columns that have something in them.
func (r row) filled() (columns []int) {
	for i, cell := range r.cells {
		if !isBlank(cell) {
			columns = append(columns, i)
		}
	}
	return columns
}

func (r row) looksLikeData() bool { return len(r.cells) > 1 && slices.ContainsFunc(r.cells, isNumber) }

var excelSeparator = regexp.MustCompile(`(?i)^"?sep=(.)"?\r?\n`)

const sampleRows = 200

// split finds the delimiter, and cuts the text into rows.
func (p *parser) split(text string) ([]row, error) {
	if m := excelSeparator.FindStringSubmatch(text); m != nil {
		p.delimiter, text = []rune(m[1])[0], "\n"+text[len(m[0]):]
	} else {
		p.delimiter = findDelimiter(text)
	}
	// After ", " throughout, the space belongs to the delimiter. Otherwise it is data.
	sample, _ := readRows(text, p.delimiter, false, sampleRows)
	spaced := !slices.ContainsFunc(sample, func(r row) bool {
		return r.looksLikeData() && !strings.HasPrefix(r.cells[1], " ")
	})
	return readRows(text, p.delimiter, spaced && p.delimiter != '\t', -1)
}

// findDelimiter prefers any other to the comma, which is also found in numbers.
func findDelimiter(text string) rune {
	dataRows := func(delimiter rune) (n int) {
		rows, _ := readRows(text, delimiter, false, sampleRows)
		for _, r := range rows {
			if r.looksLikeData() {
				n++
			}
		}
		return n
	}
	best, most := ',', (dataRows(',')-1)/2
	for _, delimiter := range "\t;|" {
		if n := dataRows(delimiter); n > most {
			best, most = delimiter, n
		}
	}
	return best
}

func readRows(text string, delimiter rune, spaced bool, limit int) ([]row, error) {
	for lazy := false; ; lazy = true {
		r := csv.NewReader(strings.NewReader(text))
		r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace, r.LazyQuotes = delimiter, -1, spaced, lazy
		rows, err := readAll(r, limit)
		var problem *csv.ParseError
		switch {
		case errors.Is(err, csv.ErrBareQuote) && !lazy: // as in 6'2", typed by hand
		case errors.As(err, &problem):
			return rows, fmt.Errorf("line %d: a quoted cell is not closed properly", problem.StartLine)
		default:
			return rows, err
		}
	}
}

func readAll(r *csv.Reader, limit int) (rows []row, err error) {
	for len(rows) != limit {
		cells, err := r.Read()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return rows, err
		}
		width := len(cells)
		for len(cells) > 0 && isBlank(cells[len(cells)-1]) {
			cells = cells[:len(cells)-1]
		}
		if line, _ := r.FieldPos(0); len(cells) > 0 {
			rows = append(rows, row{line, cells, len(cells) < width})
		}
	}
	return rows, nil
}
