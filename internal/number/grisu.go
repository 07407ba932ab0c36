package number

import (
	"math"
	"math/big"
	"math/bits"
	"sort"
	"sync"
)

// Redis finds a score's digits with Grisu2 (Loitsch, "Printing Floating-Point
// Numbers Quickly and Accurately with Integers", 2010). Its digits always read
// back as the same float64, but about one value in a thousand gets more or
// other digits than strconv would give, so strconv cannot stand in for it.

// A power is 10^decimal, rounded to mantissa × 2^binary.
type power struct {
	mantissa        uint64
	binary, decimal int
}

var powers = sync.OnceValue(func() (table []power) {
	for decimal := -348; decimal <= 340; decimal += 8 {
		n := new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(max(decimal, -decimal))), nil)
		exact := new(big.Rat).SetInt(n)
		if decimal < 0 {
			exact.Inv(exact)
		}
		rounded := new(big.Float).SetPrec(64).SetRat(exact)
		binary := rounded.MantExp(nil) - 64
		mantissa, _ := rounded.SetMantExp(rounded, -binary).Uint64()
		table = append(table, power{mantissa, binary, decimal})
	}
	return table
})

func (p power) times(x uint64) uint64 {
	hi, lo := bits.Mul64(x, p.mantissa)
	return hi + lo>>63
}

// grisu2 returns digits and a scale such that digits × 10^scale reads back as
// f, which must be positive and finite.
func grisu2(f float64) (digits uint64, scale int) {
	const hidden = 1 << 52
	mantissa, exponent := math.Float64bits(f)%hidden, int(math.Float64bits(f)/hidden)
	if exponent > 0 {
		mantissa += hidden
	}
	shift := bits.LeadingZeros64(mantissa)
	exponent = max(exponent, 1) - 1075 - shift

	// Every number between low and high rounds to f.
	value, halfStep := mantissa<<shift, uint64(1)<<(shift-1)
	low, high := value-halfStep, value+halfStep
	if mantissa == hidden {
		low += halfStep / 2
	}

	// Scale them to fixed point with 32 to 60 fractional bits, and narrow the
	// interval by the error that this may bring.
	table := powers()
	p := table[sort.Search(len(table), func(i int) bool { return exponent+table[i].binary+64 >= -60 })]
	point := -(exponent + p.binary + 64)
	low, value, high = p.times(low)+1, p.times(value), p.times(high)-1
	width, excess := high-low, high-value

	// Cut high to as few digits as stay inside the interval: rest is what was
	// cut off, and unit the weight of the last digit kept.
	one := uint64(1) << point
	digits, scale = high>>point, -p.decimal
	rest, unit := high%one, one
	if rest <= width {
		for digits >= 10 && digits%10*unit+rest <= width {
			digits, rest, unit, scale = digits/10, digits%10*unit+rest, unit*10, scale+1
		}
	} else {
		for more := true; more; more = rest >= width {
			rest, width, excess = rest*10, width*10, excess*10
			digits, rest, scale = digits*10+rest>>point, rest%one, scale-1
		}
	}

	// Then lower the last digit while that comes closer to the true value.
	for rest < excess && width-rest >= unit && (rest+unit < excess || excess-rest > rest+unit-excess) {
		digits, rest = digits-1, rest+unit
	}
	return digits, scale
}
