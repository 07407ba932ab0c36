package handler

import (
	"bytes"
	"errors"
	"math/big"

	"github.com/zraft/zraft/internal/number"
)

// AddInts adds to a counter.
func AddInts(a, b int64) (int64, error) {
	if sum := a + b; sum > a == (b > 0) {
		return sum, nil
	}
	return 0, errors.New("ERR increment or decrement would overflow")
}

// AddLongs adds to a decimal counter, and returns its text.
func AddLongs(a, b *big.Float) ([]byte, error) {
	if sum, ok := number.AddLong(a, b); ok {
		return sum, nil
	}
	return nil, errors.New("ERR increment would produce NaN or Infinity")
}

// DecimalCost is that of arithmetic on long doubles, which have thousands of
// digits if their text is long or has an exponent.
func DecimalCost(operands ...[]byte) Cost {
	const plainSteps, extremeSteps, plainBytes = 20, 5000, 40
	for _, text := range operands {
		if len(text) > plainBytes || bytes.ContainsAny(text, "eEpP") {
			return Cost{Steps: extremeSteps}
		}
	}
	return Cost{Steps: plainSteps}
}
