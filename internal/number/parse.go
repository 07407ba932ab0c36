// Package number reads and writes numbers exactly as Redis 7.4 does.
//
// The state machine calls these functions, so their results are part of the
// replicated behaviour and do not depend on the CPU.
package number

import (
	"bytes"
	"math"
	"strings"
)

// ParseInt reads a 64-bit integer in its one canonical spelling: no plus
// sign, no leading zeros and no spaces.
func ParseInt(s []byte) (int64, bool) {
	digits := bytes.TrimPrefix(s, []byte("-"))
	if len(digits) == 0 || len(digits) > 19 || digits[0] == '0' && len(s) > 1 {
		return 0, false
	}
	var n uint64
	for _, c := range digits {
		if !isDigit(c) {
			return 0, false
		}
		n = n*10 + uint64(c-'0')
	}
	if len(digits) < len(s) {
		return -int64(n), n <= 1<<63
	}
	return int64(n), n < 1<<63
}

// ParseFloat reads a score. It takes what C's strtod takes, hexadecimal and
// infinities included, but not NaN, spaces, or a value that a float64 would
// round to zero or infinity.
func ParseFloat(s []byte) (float64, bool) {
	if n, ok := parseSmallInt(s); ok {
		return n, true
	}
	lit, ok := scanLiteral(s)
	if !ok {
		return 0, false
	}
	f := lit.float()
	return f, lit.infinite || !math.IsInf(f, 0) && (f != 0 || lit.zero)
}

// ParseBound reads one end of a score range, where Redis is more lenient than
// with scores: leading spaces, an empty string and extreme values all pass,
// and a NUL byte ends the text.
func ParseBound(s []byte) (float64, bool) {
	if n, ok := parseSmallInt(s); ok {
		return n, true
	} else if i := bytes.IndexByte(s, 0); i >= 0 {
		s = s[:i]
	}
	if len(s) == 0 {
		return 0, true
	}
	lit, ok := scanLiteral(bytes.TrimLeft(s, " \t\n\v\f\r"))
	return lit.float(), ok
}

// parseSmallInt is the fast path for the usual score: digits that fit an int64, which is
// rounded to a float as their text would be.
func parseSmallInt(s []byte) (float64, bool) {
	if len(s) == 0 || len(s) > 18 {
		return 0, false
	}
	var n int64
	for _, c := range s {
		if !isDigit(c) {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	return float64(n), true
}

// A literal is a C floating-point constant, respelled for Go's parsers.
type literal struct {
	text     string
	infinite bool // written as a word
	hex      bool
	zero     bool // has no digit but 0 before its exponent
}

func scanLiteral(s []byte) (literal, bool) {
	if len(s) > len("+infinity") && !beginsAsNumber(s) { // which spares a copy of any long text
		return literal{}, false
	}
	lit := literal{text: strings.Map(lowerASCII, string(s))}
	body := trimSign(lit.text)
	if body == "inf" || body == "infinity" {
		lit.text, lit.infinite = strings.TrimSuffix(lit.text, "inity"), true
		return lit, true
	}
	digits, marker := "0123456789", "e"
	if body, lit.hex = strings.CutPrefix(body, "0x"); lit.hex {
		digits, marker = "0123456789abcdef", "p"
	}
	mantissa, exponent, hasExponent := strings.Cut(body, marker)
	mantissa = strings.Replace(mantissa, ".", "", 1)
	if !madeOf(mantissa, digits) || hasExponent && !madeOf(trimSign(exponent), "0123456789") {
		return literal{}, false
	}
	if lit.hex && !hasExponent {
		lit.text += "p0"
	}
	lit.zero = madeOf(mantissa, "0")
	return lit, true
}

func (l literal) float() float64 {
	if l.text != "" && !l.infinite && !l.hex {
		return parseDecimal(l.text)
	}
	return byStrconv(l.text)
}

func trimSign(s string) string {
	if s != "" && (s[0] == '+' || s[0] == '-') {
		return s[1:]
	}
	return s
}

func madeOf(s, alphabet string) bool { return s != "" && strings.Trim(s, alphabet) == "" }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func lowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r + 'a' - 'A'
	}
	return r
}
