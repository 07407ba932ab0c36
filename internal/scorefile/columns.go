package scorefile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// What headers call the two columns, the surest names first.
var (
	memberNames = patterns(`^member$`, `^(member|player|user|account|steam|playfab|driver)[ _-]?id$|^(uu|gu|xu|u)?id$`,
		`member|driver|racer|runner|athlete|player|user|nick|gamer|handle|spieler|joueur|jugador|giocatore|jogador|speler|gracz|mitglied|игрок`,
		`name|^nom|naam|navn|namn|nazwa|имя|名`, `^key$|team|item|email`)
	scoreNames = patterns(`^score$`, `score|points?\b|^pts|punkt|punt|pont|poäng|pisteet|wynik|очки|счёт|分|点`,
		`value|wert|total|rating|result|ergebnis|^elo$|^xp$|amount|count$|wins|time|seconds|^secs?$|^ms$|duration|^laps?$`)
	// These are numbers, and never a score.
	rankNames = regexp.MustCompile(`^(#|no\.?|nr\.?|rank(ing)?|pos\.?|position|place|platz|rang|posición|место)$`)
	// So are these, beside a column of scores.
	dateNames = regexp.MustCompile(`stamp|date|updated|created`)
)

func patterns(each ...string) (compiled []*regexp.Regexp) {
	for _, pattern := range each {
		compiled = append(compiled, regexp.MustCompile(pattern))
	}
	return compiled
}

func title(cell string) string { return strings.ToLower(strings.TrimSpace(cell)) }

// named returns the one column that an option or a known name picks out, or -1.
func (r row) named(option string, names []*regexp.Regexp, except int) int {
	if option != "" {
		names = patterns("^" + regexp.QuoteMeta(title(option)) + "$")
	}
	for _, name := range names {
		var found []int
		for i, cell := range r.cells {
			if i != except && name.MatchString(title(cell)) && (option != "" || !dateNames.MatchString(title(cell))) {
				found = append(found, i)
			}
		}
		if len(found) == 1 {
			return found[0]
		} else if len(found) > 1 {
			break
		}
	}
	return -1
}

// findColumns works out which column is which, and returns the rows of data.
func (p *parser) findColumns(rows []row) ([]row, error) {
	first := slices.IndexFunc(rows, row.looksLikeData)
	if p.Header && first == 0 {
		first = 1
	}
	if first < 0 {
		first = len(rows)
	}
	p.member, p.score, p.meta, p.encoding = -1, -1, -1, -1
	header, err := p.findHeader(rows[:first])
	if err != nil {
		return nil, err
	}
	preamble, data := rows[:first], rows[first:]
	if header >= 0 {
		preamble, data, p.header = rows[:header], rows[header+1:], rows[header]
		p.score = p.header.named(p.ScoreColumn, scoreNames, -1)
		p.member = p.header.named(p.MemberColumn, memberNames, p.score)
		p.meta, p.encoding = p.header.named("meta", nil, -1), p.header.named("encoding", nil, -1)
		if title(p.header.cell(p.member)) != "member" {
			p.encoding = -1 // that column is Write's only in a file of Write's
		}
	}
	if len(data) == 0 && header < 0 {
		return nil, errors.New("no line has both a member and a score, with a comma, semicolon or tab between them")
	}
	if header < 0 && first > 0 {
		if err := p.checkTitle(rows[first-1], data[0]); err != nil {
			return nil, err
		}
	}
	for _, r := range preamble {
		p.note(fmt.Sprintf("Line %d was taken for a title: %.60q", r.line, strings.Join(r.cells, " ")))
	}
	if len(data) == 0 {
		return nil, nil
	}
	p.passOverRowNumbers(data)
	return data, p.completeColumns(data)
}

// findHeader returns the place of the header among the rows before the data, or -1.
func (p *parser) findHeader(rows []row) (int, error) {
	for i, r := range slices.Backward(rows) {
		if score := r.named(p.ScoreColumn, scoreNames, -1); score >= 0 && r.named(p.MemberColumn, memberNames, score) >= 0 {
			return i, nil
		}
	}
	for i, r := range slices.Backward(rows) {
		if len(r.filled()) < 2 || p.Header && i > 0 && len(rows[i-1].filled()) > 1 { // of several, the others are bad data
			continue
		}
		// A member called player1 with a mistyped score must not pass for a header.
		known := r.named(p.ScoreColumn, scoreNames, -1) >= 0 || r.named(p.MemberColumn, memberNames, -1) >= 0
		if p.Header || known && !strings.ContainsAny(strings.Join(r.cells, ""), "0123456789") {
			return i, nil
		}
		if strings.ContainsAny(r.cells[len(r.cells)-1], "0123456789") { // which --header would drop
			return 0, fmt.Errorf("line %d: %.60q has no score that can be read", r.line, strings.Join(r.cells, string(p.delimiter)))
		}
		return 0, fmt.Errorf("line %d: %.60q has no score; if it is the header, pass --header", r.line, strings.Join(r.cells, string(p.delimiter)))
	}
	return -1, nil
}

// checkTitle fails for a title that could as well be the first member, without a score.
func (p *parser) checkTitle(last, first row) error {
	if last.padded && last.line+1 == first.line && !p.Header {
		return fmt.Errorf("line %d: %.60q has no score; if it is a title, pass --header", last.line, last.cell(last.filled()[0]))
	}
	return nil
}

// completeColumns settles by the options and the data what the header has not.
func (p *parser) completeColumns(data []row) error {
	for _, c := range []struct {
		flag, option string
		column       *int
	}{{"--member-column", p.MemberColumn, &p.member}, {"--score-column", p.ScoreColumn, &p.score}} {
		if n, err := strconv.Atoi(c.option); err == nil && n > 0 && *c.column < 0 {
			*c.column = n - 1
		} else if c.option != "" && *c.column < 0 {
			return fmt.Errorf("%s %q is neither a name in the header nor a number from 1", c.flag, c.option)
		}
	}
	sample := data[0]
	if len(p.header.cells) > 0 {
		sample = p.header
	}
	p.width = len(sample.cells)
	if p.member >= 0 && p.score >= 0 && p.member != p.score {
		p.width = max(p.width, p.member+1, p.score+1)
		return nil
	}
	columns := sample.filled()
	if len(columns) != 2 || p.member >= 0 && p.member == p.score {
		return fmt.Errorf("line %d: there are %d columns; say which are which with --member-column and --score-column", sample.line, len(columns))
	}
	numbers := func(column int) (n int) {
		for _, r := range data[:min(len(data), sampleRows)] {
			if isNumber(r.cell(column)) && !looksLikeID(r.cell(column)) {
				n++
			}
		}
		return n
	}
	// The member comes first, unless names say otherwise or only that column has numbers.
	scoreFirst := p.score == columns[0] || p.member == columns[1] || p.member < 0 && p.score < 0 && numbers(columns[0]) > 2*numbers(columns[1])
	if p.member, p.score = columns[0], columns[1]; scoreFirst {
		p.member, p.score = p.score, p.member
	}
	if name := p.header.cell(p.score); p.ScoreColumn == "" && rankNames.MatchString(title(name)) {
		return fmt.Errorf("line %d: there is no score column, as %q is a rank; if it is the score, say so with --score-column", sample.line, name)
	}
	return nil
}

func looksLikeID(cell string) bool { return longInteger.MatchString(cell) }

// passOverRowNumbers prefers a name to a column "id" that only counts 1, 2, 3.
func (p *parser) passOverRowNumbers(data []row) {
	if p.MemberColumn != "" || title(p.header.cell(p.member)) != "id" {
		return
	}
	names, column := map[string]bool{}, p.header.named("", memberNames[2:], p.score)
	for i, r := range data {
		if column < 0 || strings.TrimSpace(r.cell(p.member)) != strconv.Itoa(i+1) || names[r.cell(column)] {
			return
		}
		names[r.cell(column)] = true
	}
	p.member = column
}

func (p *parser) noteColumns() {
	describe := func(column int) string {
		if name := p.header.cell(column); name != "" {
			return fmt.Sprintf("column %d (%.40q)", column+1, name)
		}
		return fmt.Sprint("column ", column+1)
	}
	if p.member >= 0 && p.score >= 0 {
		p.note(fmt.Sprintf("Members are from %s, and scores from %s.", describe(p.member), describe(p.score)))
	}
	if p.meta >= 0 {
		p.note(fmt.Sprintf("Meta is from %s.", describe(p.meta)))
	}
}
