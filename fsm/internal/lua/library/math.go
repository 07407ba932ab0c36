package library

import (
	"fmt"
	"math"
	"math/bits"
	"strings"

	"github.com/zraft/zraft/fsm/internal/lua"
	"github.com/zraft/zraft/fsm/internal/lua/exact"
)

var mathConstants = map[string]lua.Value{"pi": lua.Number(math.Pi), "huge": lua.Number(math.Inf(1))}

// pushNumbers gives any NaN the one sign.
func pushNumbers(a lua.Args, numbers ...float64) {
	for _, f := range numbers {
		if math.IsNaN(f) {
			f = lua.NaN
		}
		a.Push(lua.Number(f))
	}
}

func unary(fuel int, f func(float64) float64) func(lua.Args) {
	return func(a lua.Args) {
		a.Spend(fuel)
		pushNumbers(a, f(a.Number(1)))
	}
}

func binaryOf(fuel int, f func(x, y float64) float64) func(lua.Args) {
	return func(a lua.Args) {
		a.Spend(fuel)
		pushNumbers(a, f(a.Number(1), a.Number(2)))
	}
}

// periodic charges more for an angle that takes wide arithmetic to reduce.
func periodic(f func(float64) float64) func(lua.Args) {
	return func(a lua.Args) {
		if math.Abs(a.Number(1)) >= 1e5 {
			a.Spend(5 * lua.MathFuel)
		}
		unary(lua.MathFuel, f)(a)
	}
}

func modulo(a lua.Args) {
	_, high := math.Frexp(a.Number(1))
	_, low := math.Frexp(a.Number(2))
	binaryOf(3*max(high-low, 0), math.Mod)(a)
}

func extreme(beats func(x, y float64) bool) func(lua.Args) {
	return func(a lua.Args) {
		best := a.Number(1)
		for i := 2; i <= len(a.Values); i++ {
			if f := a.Number(i); beats(f, best) {
				best = f
			}
		}
		pushNumbers(a, best)
	}
}

func mathFunctions() functions {
	const degree = math.Pi / 180
	fs := functions{
		"abs": unary(0, math.Abs), "ceil": unary(0, math.Ceil), "floor": unary(0, math.Floor), "sqrt": unary(0, math.Sqrt),
		"deg": unary(0, func(x float64) float64 { return x / degree }), "rad": unary(0, func(x float64) float64 { return x * degree }),
		"sin": periodic(exact.Sin), "cos": periodic(exact.Cos), "tan": periodic(exact.Tan),
		"pow": binaryOf(lua.MathFuel, exact.Pow), "atan2": binaryOf(lua.MathFuel, exact.Atan2), "fmod": modulo, "mod": modulo,
		"min": extreme(func(x, y float64) bool { return x < y }), "max": extreme(func(x, y float64) bool { return x > y }),
		"random": random, "randomseed": func(a lua.Args) { Seed(a.Run, uint32(a.Int(1))) },
		"ldexp": func(a lua.Args) { pushNumbers(a, math.Ldexp(a.Number(1), int(int32(a.Int(2))))) },
		"frexp": func(a lua.Args) {
			fraction, exponent := math.Frexp(a.Number(1))
			pushNumbers(a, fraction, float64(exponent))
		},
		"modf": func(a lua.Args) {
			whole, fraction := math.Modf(a.Number(1))
			if math.IsInf(whole, 0) {
				fraction = math.Copysign(0, whole)
			}
			pushNumbers(a, whole, fraction)
		},
	}
	for name, f := range map[string]func(float64) float64{
		"exp": exact.Exp, "log": exact.Log, "log10": exact.Log10, "asin": exact.Asin, "acos": exact.Acos, "atan": exact.Atan,
		"sinh": exact.Sinh, "cosh": exact.Cosh, "tanh": exact.Tanh,
	} {
		fs[name] = unary(lua.MathFuel, f)
	}
	return fs
}

// A generator is POSIX's lrand48, which Redis uses.
type generator struct {
	state  uint64
	seeded bool
}

func (g *generator) Reset() { *g = generator{} }

// Seed is math.randomseed.
func Seed(r *lua.Run, seed uint32) {
	*lua.State[generator](r) = generator{uint64(seed)<<16 | 0x330E, true}
}

func random(a lua.Args) {
	g := lua.State[generator](a.Run)
	if !g.seeded {
		Seed(a.Run, a.Entropy())
	}
	g.state = (g.state*0x5DEECE66D + 0xB) % (1 << 48)
	r := float64(g.state>>17%math.MaxInt32) / math.MaxInt32
	low, high := 1, 0
	switch len(a.Values) {
	case 0:
		a.Push(lua.Number(r))
		return
	case 1:
		high = int(int32(a.Int(1)))
	case 2:
		low, high = int(int32(a.Int(1))), int(int32(a.Int(2)))
	default:
		a.Fail("wrong number of arguments")
	}
	if low > high {
		a.Bad(len(a.Values), "interval is empty")
	}
	a.Push(lua.Number(math.Floor(r*float64(high-low+1)) + float64(low)))
}

// word returns an argument modulo 2³², rounded as LuaBitOp does it.
func word(a lua.Args, i int) uint32 {
	const shifter = 1<<52 + 1<<51
	if f := a.Number(i); !math.IsNaN(f) {
		return uint32(math.Float64bits(f + shifter))
	}
	return 0
}

func pushWord(a lua.Args, w uint32) { a.Push(lua.Int(int(int32(w)))) }

func bitwise(f func(x, y uint32) uint32) func(lua.Args) {
	return func(a lua.Args) {
		w := word(a, 1)
		for i := 2; i <= len(a.Values); i++ {
			w = f(w, word(a, i))
		}
		pushWord(a, w)
	}
}

func shifting(f func(w uint32, n int) uint32) func(lua.Args) {
	return func(a lua.Args) { pushWord(a, f(word(a, 1), int(word(a, 2)%32))) }
}

var bitFunctions = functions{
	"tobit":   func(a lua.Args) { pushWord(a, word(a, 1)) },
	"bnot":    func(a lua.Args) { pushWord(a, ^word(a, 1)) },
	"bswap":   func(a lua.Args) { pushWord(a, bits.ReverseBytes32(word(a, 1))) },
	"band":    bitwise(func(x, y uint32) uint32 { return x & y }),
	"bor":     bitwise(func(x, y uint32) uint32 { return x | y }),
	"bxor":    bitwise(func(x, y uint32) uint32 { return x ^ y }),
	"lshift":  shifting(func(w uint32, n int) uint32 { return w << n }),
	"rshift":  shifting(func(w uint32, n int) uint32 { return w >> n }),
	"arshift": shifting(func(w uint32, n int) uint32 { return uint32(int32(w) >> n) }),
	"rol":     shifting(bits.RotateLeft32),
	"ror":     shifting(func(w uint32, n int) uint32 { return bits.RotateLeft32(w, -n) }),
	"tohex": func(a lua.Args) {
		a.Spend(formatFuel)
		digits, n := fmt.Sprintf("%08x", word(a, 1)), 8
		if len(a.Values) > 1 {
			n = int(int32(word(a, 2)))
		}
		if n < 0 {
			digits, n = strings.ToUpper(digits), -n
		}
		a.Push(a.String(digits[8-min(n, 8):]))
	},
}
