package exact

import "math"

func finite(f float64) bool { return !math.IsNaN(f) && !math.IsInf(f, 0) }

// exp returns e to the x, as a fraction and a power of two.
func exp(x pair) (pair, int) {
	const beyondAnyFloat = 2000
	if math.Abs(x.hi) > beyondAnyFloat {
		x = of(math.Copysign(beyondAnyFloat, x.hi))
	}
	k := math.Round(x.hi / ln2.hi)
	return taylor(one, x.sub(ln2.mul(of(k))), 0, 1), int(k)
}

func rounded(fraction pair, exponent int) float64 { return math.Ldexp(fraction.hi, exponent) }

// Exp returns e to the x.
func Exp(x float64) float64 {
	if math.IsNaN(x) {
		return x
	}
	return rounded(exp(of(x)))
}

func log(x float64) pair {
	fraction, exponent := math.Frexp(x)
	if fraction < math.Sqrt2/2 {
		fraction, exponent = fraction+fraction, exponent-1
	}
	z := sum(fraction, -1).div(sum(fraction, 1))
	return oddPowers(z, z.mul(z)).scale(1).add(ln2.mul(of(float64(exponent))))
}

// The special cases of Go's functions are exact, and so the same everywhere.

// Log returns the natural logarithm.
func Log(x float64) float64 {
	if !finite(x) || x <= 0 {
		return math.Log(x)
	}
	return log(x).hi
}

// Log10 returns the decimal logarithm.
func Log10(x float64) float64 {
	if !finite(x) || x <= 0 {
		return math.Log(x)
	}
	return log(x).div(ln10).hi
}

// Pow returns x to the y.
func Pow(x, y float64) float64 {
	whole := y == math.Trunc(y)
	switch {
	case !finite(x) || !finite(y) || x == 0 || y == 0 || math.Abs(x) == 1 || x < 0 && !whole:
		return math.Pow(x, y)
	case x < 0 && math.Mod(y, 2) != 0:
		return -Pow(-x, y)
	case whole && math.Abs(y) <= 1024:
		return wholePower(math.Abs(x), int(y))
	}
	const beyondAnyFloat = 1e25 // times the least logarithm
	return rounded(exp(log(math.Abs(x)).mul(of(max(min(y, beyondAnyFloat), -beyondAnyFloat)))))
}

// wholePower is exact wherever that is possible.
func wholePower(x float64, n int) float64 {
	fraction, exponent := math.Frexp(x)
	result, square, scale, squareScale := one, of(fraction), 0, exponent
	for bits := max(n, -n); bits > 0; bits >>= 1 {
		if bits&1 != 0 {
			result, scale = result.mul(square), scale+squareScale
		}
		square = square.mul(square)
		_, drift := math.Frexp(square.hi)
		square, squareScale = square.scale(-drift), 2*squareScale+drift
	}
	if n < 0 {
		return rounded(one.div(result), -scale)
	}
	return rounded(result, scale)
}

// hyperbolic returns the sinh and cosh of x, which is not negative, over a power of two.
func hyperbolic(x float64) (sinh, cosh pair, exponent int) {
	if x < 0.5 {
		square := of(x).mul(of(x))
		return taylor(of(x), square, 1, 2), taylor(one, square, 0, 2), 0
	}
	up, k := exp(of(x))
	down := one.div(up).scale(-2 * k)
	return up.sub(down), up.add(down), k - 1
}

// Sinh returns the hyperbolic sine.
func Sinh(x float64) float64 {
	if math.IsNaN(x) {
		return x
	}
	sinh, _, exponent := hyperbolic(math.Abs(x))
	return math.Copysign(rounded(sinh, exponent), x)
}

// Cosh returns the hyperbolic cosine.
func Cosh(x float64) float64 {
	if math.IsNaN(x) {
		return x
	}
	_, cosh, exponent := hyperbolic(math.Abs(x))
	return rounded(cosh, exponent)
}

// Tanh returns the hyperbolic tangent.
func Tanh(x float64) float64 {
	if math.IsNaN(x) {
		return x
	}
	sinh, cosh, _ := hyperbolic(math.Abs(x))
	return math.Copysign(sinh.div(cosh).hi, x)
}
