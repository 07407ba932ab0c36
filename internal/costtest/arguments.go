package costtest

import (
	"math"
	"math/big"
	"strings"
)

// Tied begins members that differ only at their ends.
var Tied = strings.Repeat("x", 2000)

var (
	long   = strings.Repeat("x", 256<<10)
	digits = strings.Repeat("1", 5000)

	// These lie in the middle between two floats, where rounding needs all of their digits.
	tinyMiddle = middleAbove(0x1p-1000)
	hugeMiddle = middleAbove(0x1p+1000)

	decimals = []string{"4e-324", "1.7976931348623157e308", "9007199254740993", tinyMiddle, hugeMiddle, digits[:801] + "e-1110", "0." + digits, "0x" + digits + "p-20000"}
)

func middleAbove(f float64) string {
	sum := new(big.Float).SetPrec(64).Add(big.NewFloat(f), big.NewFloat(math.Nextafter(f, math.Inf(1))))
	return sum.SetMantExp(sum, -1).Text('g', 780)
}

// Arguments are the kinds of argument that commands have.
var Arguments = Kinds{
	"name":     {"new%", long + "%"}, // of a key that does not exist
	"member":   {"m%", "missing%", Tied + "%", long + "%"},
	"value":    {"v", "", Tied, long, digits},
	"count":    {"1", "16", "100", "1000", "9223372036854775807"},
	"signed":   {"1", "0", "-1", "-16", "1000", "-1000", "-1000000", "4000000000000000000"},
	"start":    {"0", "1", "-100", "2500"},
	"stop":     {"0", "15", "-2", "-1"},
	"decimal":  append([]string{"1", "-inf"}, decimals...),
	"sum":      {"1", "0.1", "1e-4950", "1e4900", "0." + digits, digits[:4900], "0x1p-16400"},
	"min":      append([]string{"0", "-inf", strings.Repeat(" ", 5000) + "1"}, decimals[:4]...),
	"max":      append([]string{"1", "(16", "inf"}, decimals[:6]...),
	"first":    {"[m1", "-", "(" + Tied, "(" + long},
	"last":     {"[m2", "+", "[" + Tied + "9", "[" + long},
	"timeout":  {"0", "0.5", "1e-4950", "0." + digits, "0x1p-16400"},
	"lifetime": {"100000000000", "1"},
	"cursor":   {"0", "2147483648", digits},
	"pattern":  {"*", "m1*", "*y", "*" + strings.Repeat("?", 30) + "y", strings.Repeat("*x", 30) + "y", "*[" + strings.Repeat("a-b", 1000) + "]", strings.Repeat("*", 5000) + "y", long},
	"id":       {"1-%", "2500", strings.Repeat(" ", 100) + "1", "18446744073709551615"},
	"meta":     {"m", strings.Repeat("m", 4096)},
	"token":    {"t%", strings.Repeat("t", 250) + "%"},
}
