package number

import (
	"math"
	"math/big"
	"strconv"
	"strings"
	"sync"
)

// Package strconv is quick for everyday numbers. But it takes up to a hundred microseconds
// for one that is subnormal, out of range, or very near the middle between two floats,
// because it then shifts decimal digits a few bits at a time. One division of big
// integers gives the same result in a fraction of that time.

const (
	// maxQuickDigits fit a uint64, and maxQuickPoint keeps a number far from the ends of the range.
	maxQuickDigits, maxQuickPoint = 19, 300
	// maxDigits are all that strconv looks at. Of any others, it only asks whether they are zeros.
	maxDigits = 800
	// A number with its point beyond these is infinite or zero.
	maxPoint, minPoint = 310, -330
)

// parseDecimal returns what strconv.ParseFloat does for a well-formed decimal number in lower case.
func parseDecimal(text string) float64 {
	mantissa, exponent, _ := strings.Cut(trimSign(text), "e")
	if exponent == "" && len(mantissa) <= maxQuickDigits {
		return byStrconv(text)
	}
	whole, fraction, _ := strings.Cut(mantissa, ".")
	whole = strings.TrimLeft(whole, "0")
	point := len(whole) + parseExponent(exponent) // the number is 0.digits × 10^point
	if whole == "" {
		significant := strings.TrimLeft(fraction, "0")
		point, fraction = point-(len(fraction)-len(significant)), significant
	}
	count := len(whole) + len(fraction)
	// With a longer whole part, strconv may misplace the point. Replicas have stored its results, so they stand.
	if count == 0 || count <= maxQuickDigits && max(point, -point) <= maxQuickPoint || len(whole) > maxDigits {
		return byStrconv(text)
	}
	f := nearestFloat(whole+fraction, point)
	if text[0] == '-' {
		return -f
	}
	return f
}

func byStrconv(text string) float64 {
	f, _ := strconv.ParseFloat(text, 64) // a range error comes with the infinity that strtod gives
	return f
}

// parseExponent stops reading digits where strconv does.
func parseExponent(text string) (n int) {
	for _, c := range []byte(trimSign(text)) {
		if n < 10_000 {
			n = 10*n + int(c-'0')
		}
	}
	if strings.HasPrefix(text, "-") {
		return -n
	}
	return n
}

var powersOfFive = sync.OnceValue(func() []*big.Int {
	table, five := []*big.Int{big.NewInt(1)}, big.NewInt(5)
	for range maxDigits - minPoint {
		table = append(table, new(big.Int).Mul(table[len(table)-1], five))
	}
	return table
})

// nearestFloat rounds 0.digits × 10^point, whose first digit is not zero. Ties go to even.
func nearestFloat(digits string, point int) float64 {
	if point > maxPoint {
		return math.Inf(1)
	} else if point < minPoint {
		return 0
	}
	digits = strings.TrimRight(digits, "0")
	inexact := len(digits) > maxDigits
	digits = digits[:min(len(digits), maxDigits)]

	// The number is numerator ÷ denominator × 2^scale.
	scale, numerator, denominator := point-len(digits), parseBig(digits), powersOfFive()[0]
	if scale > 0 {
		numerator.Mul(numerator, powersOfFive()[scale])
	} else {
		denominator = powersOfFive()[-scale]
	}
	// Their quotient gets 62 or 63 bits, which is more than a float keeps.
	shift := 62 + denominator.BitLen() - numerator.BitLen()
	if scale -= shift; shift > 0 {
		numerator.Lsh(numerator, uint(shift))
	} else {
		denominator = new(big.Int).Lsh(denominator, uint(-shift))
	}
	quotient, remainder := new(big.Int).QuoRem(numerator, denominator, numerator)

	const precision, minScale = 53, -1074
	dropped := max(quotient.BitLen()-precision, minScale-scale)
	if dropped > quotient.BitLen() {
		return 0
	}
	kept, rest, half := quotient.Uint64()>>dropped, quotient.Uint64()%(1<<dropped), uint64(1)<<(dropped-1)
	if rest > half || rest == half && (inexact || remainder.Sign() != 0 || kept%2 == 1) {
		kept++
	}
	return math.Ldexp(float64(kept), scale+dropped)
}

// parseBig reads many digits at a time, which big.Int's SetString is slower at.
func parseBig(digits string) *big.Int {
	var part big.Int
	n := new(big.Int)
	for digits != "" {
		size := min(len(digits), maxQuickDigits)
		value, _ := strconv.ParseUint(digits[:size], 10, 64)
		n.Lsh(n.Mul(n, powersOfFive()[size]), uint(size)).Add(n, part.SetUint64(value))
		digits = digits[size:]
	}
	return n
}

// Hard reports whether an argument may be slow to read as a number or a bound, because it
// has many digits or a long exponent. It looks at only the first few bytes of a long one.
func Hard(arg []byte) bool {
	if len(arg) > maxQuickDigits+len("(-.") {
		return beginsAsNumber(arg)
	}
	end := len(arg)
	for end > 0 && isDigit(arg[end-1]) {
		end--
	}
	if len(arg)-end < len("308") {
		return false
	} else if end > 0 && (arg[end-1] == '+' || arg[end-1] == '-') {
		end--
	}
	return end > 1 && (arg[end-1]|0x20 == 'e' || arg[end-1]|0x20 == 'p') && beginsAsNumber(arg)
}

// beginsAsNumber reports whether the first few bytes are all such as a number or a bound may have.
func beginsAsNumber(s []byte) bool {
	hex := false
	for i, c := range s[:min(len(s), 2*maxQuickDigits)] {
		switch lower := c | 0x20; {
		case isDigit(c), lower == 'e', c == '.', c == '+', c == '-', c == '(', c <= ' ':
		case lower == 'x' && i > 0 && s[i-1] == '0':
			hex = true
		case !hex || lower != 'p' && (lower < 'a' || lower > 'f'):
			return false
		}
	}
	return true
}
