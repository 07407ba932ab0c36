package scorefile

import (
	"errors"
	"fmt"
	"regexp"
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
	if marks := strings.Trim(cell, "0123456789+-eE"); marks != "" {
		ungrouped := !strings.ContainsAny(strings.Replace(marks, n.decimal, "", 1), "., 'xX")
		if !ungrouped && !n.grouped.MatchString(cell) {
			return 0, false
		}
		cell = n.plain.Replace(cell)
	}
	return number.ParseFloat([]byte(cell))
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
	switch {
	case p.Decimal == ".":
		comma = false
	case p.Decimal == ",":
		point = false
	case !point || !comma || a == b:
	case p.sawPoint != p.sawComma:
		point = p.sawPoint
	case p.sawComma || p.delimiter == ';' || strings.Contains(cell, ","):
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
