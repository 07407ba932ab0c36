package number

import (
	"math"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

func TestScoresReadAndPrintAsInRedis(t *testing.T) {
	const rejected = "rejected"
	for text, want := range map[string]string{
		"1": "1", "-0": "-0", "007": "7", "+3.50": "3.5", ".5": "0.5", "5.": "5", "0x10": "16", "0X1.8p1": "3",
		"inf": "inf", "+Infinity": "inf", "-INF": "-inf", "0e999999": "0",
		"0.1": "0.1", "0.00001": "0.00001", "0.000001234": "1.234e-6", "1e-7": "1e-7", "5e-324": "5e-324",
		"3.000001234": "3.000001234", "12345.0000001": "1.23450000001e+4", "12345678.9": "12345678.9",
		"1e17": "100000000000000000", "4.7e18": "4.7e+18", "1e21": "1e+21", "9007199254740993": "9007199254740992",
		"1.0000090071992547e21": "1000009007199254700000", "1.7976931348623157e308": "1.7976931348623157e+308",
		"1e23": "99999999999999990000000", // Grisu2 misses the shortest form here

		"": rejected, " 1": rejected, "1 ": rejected, "nan": rejected, "1e": rejected, "1_0": rejected,
		"1,5": rejected, ".": rejected, "-": rejected, "--1": rejected, "0x": rejected, "1.2.3": rejected,
		"1e400": rejected, "1e-400": rejected, "infin": rejected, "1\x00": rejected, "İnf": rejected,
	} {
		got := rejected
		if f, ok := ParseFloat([]byte(text)); ok {
			got = string(AppendFloat(nil, f))
		}
		if got != want {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}

func TestBoundsAreMoreLenient(t *testing.T) {
	for text, want := range map[string]float64{"": 0, "\t 2": 2, "1e400": math.Inf(1), "1e-400": 0, "3\x00x": 3, "999999999999999999": 1e18, "9007199254740995": 9007199254740996} {
		if got, ok := ParseBound([]byte(text)); !ok || got != want {
			t.Errorf("%q gives %v, %v; want %v", text, got, ok, want)
		}
	}
	for _, text := range []string{" ", "nan", "1 ", "x"} {
		if _, ok := ParseBound([]byte(text)); ok {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestPrintedScoresReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		bits := rapid.Uint64().Draw(t, "bits")
		for range 1000 {
			bits = bits*6364136223846793005 + 1442695040888963407
			f := math.Float64frombits(bits)
			if got, _ := ParseFloat(AppendFloat(nil, f)); got != f && !math.IsNaN(f) {
				t.Fatalf("%v prints as %s", f, AppendFloat(nil, f))
			}
		}
	})
}

func TestLongDoubleSums(t *testing.T) {
	for _, tt := range [][3]string{
		{"10.5", "0.1", "10.6"}, {"5.0e3", "2.0e2", "5200"}, {"0.1", "0.2", "0.3"}, {"010", "-10", "0"},
		{"1e30", "0", "1000000000000000000024696061952"}, {"1", "inf", ""}, {"1e4932", "1e4932", ""},
	} {
		a, _ := ParseLong([]byte(tt[0]))
		b, _ := ParseLong([]byte(tt[1]))
		if got, _ := AddLong(a, b); string(got) != tt[2] {
			t.Errorf("%s + %s = %s, want %s", tt[0], tt[1], got, tt[2])
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"0", "-0", "-9223372036854775808", "9223372036854775808", "+1", "01", "0x1p-3", "1e999999999999"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, s []byte) {
		want, err := strconv.ParseInt(string(s), 10, 64)
		canonical := err == nil && strconv.FormatInt(want, 10) == string(s)
		if got, ok := ParseInt(s); ok != canonical || ok && got != want {
			t.Errorf("ParseInt(%q) = %d, %v", s, got, ok)
		}
		if score, ok := ParseFloat(s); ok {
			bound, isBound := ParseBound(s)
			if again, _ := ParseFloat(AppendFloat(nil, score)); again != score || !isBound || bound != score {
				t.Errorf("%q is the score %v, the bound %v, and reads back as %v", s, score, bound, again)
			}
		}
		if long, ok := ParseLong(s); ok {
			AddLong(long, long)
		}
	})
}
