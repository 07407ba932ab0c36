package scorefile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/zraft/zraft/internal/number"
)

// A notation is a way to write numbers, named by its decimal mark.
type notation struct {
	decimal string
	grouped *regexp.Regexp // a number with marks between its thousands
	plain   *strings.Replacer
}

func newNotation(decimal, group string) notation {
	return notation{
		decimal,
		regexp.MustCompile(`^[+-]?[1-9]\d{0,2}([` + group + ` ']\d{3})+([` + decimal + `]\d+)?$`),
		strings.NewReplacer(group, "", " ", "", "'", "", decimal, "."),
	}
}

var (
	withPoint, withComma = newNotation(".", ","), newNotation(",", ".")
	typography           = strings.NewReplacer("\u2212", "-", "\u00a0", " ", "\u202f", " ", "\u2009", " ", "’", "'")
)

func (n notation) parse(cell string) (float64, bool) {
	if strings.ContainsFunc(cell, func(r rune) bool { return r > '~' }) {
		cell = typography.Replace(cell)
	}
	cell = strings.TrimPrefix(strings.TrimSpace(cell), "'")
	if strings.Contains(cell, ":") {
		return parseDuration(cell)
	}
	if marks := strings.Trim(cell, "0123456789+-eE"); marks != "" {
		ungrouped := !strings.ContainsAny(strings.Replace(marks, n.decimal, "", 1), "., 'xX")
		if !ungrouped && !n.grouped.MatchString(cell) {
			return 0, false
		}
		cell = n.plain.Replace(cell)
	}
	return number.ParseFloat([]byte(cell))
}

var duration = regexp.MustCompile(`^(?:(\d{1,6}):([0-5]\d)|(\d{1,6})):([0-5]\d)(?:[.,](\d+))?$`)

// parseDuration reads minutes and seconds, or hours too, as seconds.
func parseDuration(cell string) (float64, bool) {
	m := duration.FindStringSubmatch(cell)
	if m == nil {
		return 0, false
	}
	whole := 0
	for _, part := range []string{m[1], m[2] + m[3], m[4]} {
		n, _ := strconv.Atoi(part)
		whole = 60*whole + n
	}
	return number.ParseFloat(fmt.Appendf(nil, "%d.%s0", whole, m[5])) // as text, so that it is rounded once
}

var longInteger = regexp.MustCompile(`^\s*[+-]?\d{16,}\s*$`)

// isRounded reports whether a cell is a whole number that no score can hold, as IDs often are.
func isRounded(cell string) bool {
	if len(cell) < 16 || !longInteger.MatchString(cell) {
		return false
	}
	digits := strings.TrimLeft(strings.TrimSpace(cell), "+-0")
	f, _ := strconv.ParseFloat(digits, 64)
	return strconv.FormatFloat(f, 'f', 0, 64) != cmp.Or(digits, "0")
}

func isNumber(cell string) bool {
	_, ok := withPoint.parse(cell)
	if !ok {
		_, ok = withComma.parse(cell)
	}
	return ok
}

// chooseNotation settles what "1.234" and "1,234" mean, by the other scores.
func (p *parser) chooseNotation(rows []row) {
	for _, r := range rows {
		_, point := withPoint.parse(r.cell(p.score))
		_, comma := withComma.parse(r.cell(p.score))
		p.sawPoint, p.sawComma = p.sawPoint || point && !comma, p.sawComma || comma && !point
	}
}

func (p *parser) parseScore(cell string) (float64, error) {
	a, point := withPoint.parse(cell)
	b, comma := withComma.parse(cell)
	if !p.exported && isRounded(cell) {
		return 0, fmt.Errorf("the score %.40q would be rounded; if it is an ID, name the columns with --member-column and --score-column", cell)
	}
	switch {
	case p.Decimal == ".":
		comma = false
	case p.Decimal == ",":
		point = false
	case !point || !comma || a == b:
	case p.sawPoint != p.sawComma:
		point = p.sawPoint
	case p.sawComma || p.delimiter != ',' || strings.Contains(cell, ","):
		return 0, fmt.Errorf("the score %q could be %v or %v; give the decimal mark with --decimal . or --decimal ,", cell, a, b)
	}
	switch {
	case point:
		return a, nil
	case comma:
		return b, nil
	case strings.TrimSpace(cell) == "":
		return 0, errors.New("the score is missing")
	}
	return 0, fmt.Errorf("the score %.40q is not a number", cell)
}
