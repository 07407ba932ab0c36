package number

import (
	"math/big"
	"strings"
)

// Redis does INCRBYFLOAT's arithmetic in C's long double. These are the limits
// of that type on x86-64, which zraft follows on every CPU.
const (
	longPrecision   = 64
	longMaxExponent = 16384
	longMinExponent = -16444
	longMaxText     = 5 << 10
)

// ParseLong reads a long double, by the rules of ParseFloat.
func ParseLong(s []byte) (*big.Float, bool) {
	if len(s) >= longMaxText {
		return nil, false
	}
	lit, ok := scanLiteral(s)
	if !ok {
		return nil, false
	}
	f := new(big.Float).SetPrec(longPrecision)
	if lit.zero {
		return f, true
	}
	if _, _, err := f.Parse(lit.text, 0); err != nil {
		return nil, false
	}
	exponent := f.MantExp(nil)
	inRange := !f.IsInf() && f.Sign() != 0 && longMinExponent <= exponent && exponent <= longMaxExponent
	return f, lit.infinite || inRange
}

// AddLong returns a+b with up to 17 decimals and no exponent, or false if the
// sum is not finite.
func AddLong(a, b *big.Float) ([]byte, bool) {
	if a.IsInf() || b.IsInf() {
		return nil, false
	}
	sum := new(big.Float).SetPrec(longPrecision).Add(a, b)
	if sum.MantExp(nil) > longMaxExponent {
		return nil, false
	}
	text := strings.TrimSuffix(strings.TrimRight(sum.Text('f', 17), "0"), ".")
	if text == "-0" {
		text = "0"
	}
	return []byte(text), true
}
