package exact

import (
	"math"
	"math/big"
	"sync"
)

// wideBits is enough to take any float64 modulo π.
const wideBits = 1280

func wide(f float64) *big.Float { return new(big.Float).SetPrec(wideBits).SetFloat64(f) }

// wideHalfPi is by Machin's formula: π/4 = 4·atan(1/5) - atan(1/239).
var wideHalfPi = sync.OnceValue(func() *big.Float {
	atanOfInverse := func(weight, n float64) *big.Float {
		total, power := wide(0), wide(0).Quo(wide(weight), wide(n))
		for k := 1.0; power.MantExp(nil) > -wideBits; k += 2 {
			total.Add(total, wide(0).Quo(power, wide(k)))
			power.Quo(power, wide(-n*n))
		}
		return total
	}
	return wide(0).Sub(atanOfInverse(8, 5), atanOfInverse(2, 239))
})

// reduce returns what is left of x, which is not negative, after whole quarter turns.
func reduce(x float64) (rest pair, quarters int) {
	if x < 1e5 {
		k := math.Round(x / halfPi.hi)
		return of(x).sub(halfPi.mul(of(k))), int(k) % 4
	}
	turns := wide(0).Quo(wide(x), wideHalfPi())
	k, _ := turns.Add(turns, wide(0.5)).Int(nil)
	r := wide(0).Sub(wide(x), wide(0).Mul(wide(0).SetInt(k), wideHalfPi()))
	rest.hi, _ = r.Float64()
	rest.lo, _ = r.Sub(r, wide(rest.hi)).Float64()
	return rest, int(k.Bit(0) + 2*k.Bit(1))
}

// circular returns f of the sine and cosine of x.
func circular(x float64, f func(sin, cos pair) pair) float64 {
	if !finite(x) {
		return math.NaN()
	}
	r, quarters := reduce(math.Abs(x))
	factor := r.mul(r).neg()
	sin, cos := taylor(r, factor, 1, 2), taylor(one, factor, 0, 2)
	for range quarters {
		sin, cos = cos, sin.neg()
	}
	if math.Signbit(x) {
		sin = sin.neg()
	}
	return f(sin, cos).hi
}

// Sin returns the sine.
func Sin(x float64) float64 { return circular(x, func(sin, _ pair) pair { return sin }) }

// Cos returns the cosine.
func Cos(x float64) float64 { return circular(x, func(_, cos pair) pair { return cos }) }

// Tan returns the tangent.
func Tan(x float64) float64 { return circular(x, pair.div) }

// angle returns that of a point above the x axis or on it, not far from the origin.
func angle(y, x pair) pair {
	switch {
	case x.hi < 0:
		return halfPi.scale(1).sub(angle(y, x.neg()))
	case y.hi > x.hi:
		return halfPi.sub(angle(x, y))
	}
	z := y.div(x)
	const halvings = 2
	for range halvings {
		z = z.div(one.add(one.add(z.mul(z)).sqrt()))
	}
	return oddPowers(z, z.mul(z).neg()).scale(halvings)
}

// Atan2 returns the angle of the point (x, y).
func Atan2(y, x float64) float64 {
	switch {
	case !finite(x) || !finite(y) || x == 0 || y == 0:
		return math.Atan2(y, x)
	case x > 0 && math.Abs(y/x) < 1e-20:
		return y / x
	}
	_, exponent := math.Frexp(max(math.Abs(x), math.Abs(y)))
	return math.Copysign(angle(of(math.Abs(y)).scale(-exponent), of(x).scale(-exponent)).hi, y)
}

// Atan returns the arctangent.
func Atan(x float64) float64 { return Atan2(x, 1) }

// otherSide returns the square root of 1 - x².
func otherSide(x float64) pair { return sum(1, -x).mul(sum(1, x)).sqrt() }

// Asin returns the arcsine.
func Asin(x float64) float64 {
	if math.IsNaN(x) || math.Abs(x) > 1 {
		return math.NaN()
	}
	return math.Copysign(angle(of(math.Abs(x)), otherSide(x)).hi, x)
}

// Acos returns the arccosine.
func Acos(x float64) float64 {
	if math.IsNaN(x) || math.Abs(x) > 1 {
		return math.NaN()
	}
	return angle(otherSide(x), of(x)).hi
}
