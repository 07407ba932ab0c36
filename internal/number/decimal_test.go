package number_test

import (
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// Every level stores scores as strconv reads them, so no bit may differ.
func TestDecimalsReadAsStrconvReadsThem(t *testing.T) {
	rng := rand.New(rand.NewPCG(resptest.Seed(t), 0))
	check := func(text string) {
		want, _ := strconv.ParseFloat(text, 64)
		if got, _ := number.ParseBound([]byte(text)); math.Float64bits(got) != math.Float64bits(want) {
			t.Fatalf("%s reads as %v, want %v", text, got, want)
		}
	}
	for _, text := range []string{
		"4e-324", "-2e-324", "2.4703282292062327e-324", "2.4703282292062328e-324", "2.2250738585072011e-308", "1e-400", "-1e400",
		"1.7976931348623158e308", "1.7976931348623159e308", "-0.000e-999", "0." + strings.Repeat("0", 20_000) + "1e20001",
		"0." + strings.Repeat("0", 100_000) + "1e100001", strings.Repeat("9", 900) + "e-1210", strings.Repeat("9", 800) + ".5e-1110",
	} {
		check(text)
	}
	for range 3000 {
		// The middle between two floats, a little less, and a little more.
		low := math.Float64frombits(rng.Uint64N(0x7FEF<<48) >> (rng.IntN(2) * rng.IntN(64)))
		middle := new(big.Float).SetPrec(64).Add(big.NewFloat(low), big.NewFloat(math.Nextafter(low, math.Inf(1))))
		digits, exponent, _ := strings.Cut(middle.SetMantExp(middle, -1).Text('e', 780), "e")
		check(digits + "e" + exponent)
		check(digits[:1+rng.IntN(len(digits))] + "e" + exponent)
		check("-" + digits + strings.Repeat("0", rng.IntN(40)) + "1e" + exponent)
		check(fmt.Sprintf("00%d%d.%de%d", rng.Uint64()>>rng.IntN(64), rng.Uint64()>>rng.IntN(64), rng.IntN(99), rng.IntN(720)-380))
	}
}

func TestOnlyNumbersThatAreSlowToReadAreHard(t *testing.T) {
	zeros := strings.Repeat("0", 50)
	for want, args := range map[bool][]string{
		true:  {"4e-324", "(1E+308", "1" + zeros, "0x" + strings.Repeat("f", 50), strings.Repeat(" ", 50) + "1", "1e" + zeros},
		false: {"", "1", "-1.5e-10", "1734567890123.456", "-9223372036854775808", "user:" + zeros, "550e8400-e29b-41d4-a716-446655440000"},
	} {
		for _, arg := range args {
			if number.Hard([]byte(arg)) != want {
				t.Errorf("Hard(%q) is %v", arg, !want)
			}
		}
	}
}
