// Package exact has the functions of C's math library, with the same result on every
// CPU. Go's own use assembly on some, and fused multiply-adds on others.
//
// They work with about 100 bits and round once, so their results are nearly always
// the nearest float64, as are glibc's. Every product here is wrapped in a conversion
// or is an explicit FMA, which leaves the compiler nothing to fuse.
package exact

import "math"

// A pair is the sum of two floats, of which hi is that sum rounded.
type pair struct{ hi, lo float64 }

func of(f float64) pair { return pair{f, 0} }

var (
	one    = of(1)
	ln2    = pair{0.6931471805599453, 2.3190468138462996e-17}
	ln10   = pair{2.302585092994046, -2.1707562233822494e-16}
	halfPi = pair{1.5707963267948966, 6.123233995736766e-17}
)

func sum(a, b float64) pair {
	s := a + b
	part := s - a
	return pair{s, (a - (s - part)) + (b - part)}
}

func (a pair) add(b pair) pair {
	high, low := sum(a.hi, b.hi), sum(a.lo, b.lo)
	high = sum(high.hi, high.lo+low.hi)
	return sum(high.hi, high.lo+low.lo)
}

func (a pair) neg() pair       { return pair{-a.hi, -a.lo} }
func (a pair) sub(b pair) pair { return a.add(b.neg()) }

func (a pair) mul(b pair) pair {
	p := float64(a.hi * b.hi)
	return sum(p, math.FMA(a.hi, b.hi, -p)+math.FMA(a.hi, b.lo, float64(a.lo*b.hi)))
}

func (a pair) div(b pair) pair {
	q := a.hi / b.hi
	return sum(q, a.sub(b.mul(of(q))).hi/b.hi)
}

func (a pair) sqrt() pair {
	if a.hi == 0 {
		return a
	}
	root := math.Sqrt(a.hi)
	return sum(root, a.sub(of(root).mul(of(root))).hi/(root+root))
}

// scale multiplies by a power of two.
func (a pair) scale(exponent int) pair {
	return pair{math.Ldexp(a.hi, exponent), math.Ldexp(a.lo, exponent)}
}

func (a pair) negligibleBeside(b pair) bool { return math.Abs(a.hi) <= math.Abs(b.hi)/(1<<85) }

// taylor sums the series whose first term has the given power of x, and whose
// later ones are each factor times the last, over the next stride numbers.
func taylor(first, factor pair, power, stride int) pair {
	total := first
	for term := first; !term.negligibleBeside(total); total = total.add(term) {
		divisor := 1
		for range stride {
			power++
			divisor *= power
		}
		term = term.mul(factor).div(of(float64(divisor)))
	}
	return total
}

// oddPowers sums x + factor·x/3 + factor²·x/5 and so on.
func oddPowers(x, factor pair) pair {
	total := x
	for n, power := 3.0, x; !power.negligibleBeside(total); n += 2 {
		power = power.mul(factor)
		total = total.add(power.div(of(n)))
	}
	return total
}
