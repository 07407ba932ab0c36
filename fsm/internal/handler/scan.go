package handler

import (
	"cmp"
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/glob"
)

// ParseCursor reads the hash at which a scan goes on.
func ParseCursor(arg []byte) (uint32, error) {
	n, err := strconv.ParseUint(strings.TrimPrefix(string(arg), "+"), 10, 64)
	if err != nil {
		return 0, errors.New("ERR invalid cursor")
	}
	return uint32(min(n, math.MaxUint32)), nil
}

// EmitCursor begins the reply to a scan.
func (c *Call) EmitCursor(cursor uint32) {
	c.Out.Array(2)
	c.Out.String(strconv.FormatUint(uint64(cursor), 10))
}

// ScanOptions are those of SCAN, HSCAN, SSCAN and ZSCAN.
type ScanOptions struct {
	Pattern  *glob.Pattern
	Count    int
	TypeName []byte // nil for every type
	NoValues bool   // or no scores
}

// ParseScanOptions reads the options that the current command has.
func (c *Call) ParseScanOptions(args [][]byte) (ScanOptions, error) {
	o := ScanOptions{Count: 10}
	for ; len(args) > 0; args = args[1:] {
		switch option := args[0]; {
		case command.Is(option, "novalues"):
			if o.NoValues = true; c.Name != "hscan" {
				return o, errors.New("ERR NOVALUES option can only be used in HSCAN")
			}
		case command.Is(option, "noscores"):
			if o.NoValues = true; c.Name != "zscan" {
				return o, errors.New("ERR NOSCORES option can only be used in ZSCAN")
			}
		case len(args) < 2:
			return o, command.ErrSyntax
		case command.Is(option, "match"):
			o.Pattern, args = c.Pattern(args[1]), args[1:]
		case command.Is(option, "type") && c.Name == "scan":
			o.TypeName, args = args[1], args[1:]
		case command.Is(option, "count"):
			n, err := command.Int(args[1])
			if err != nil {
				return o, err
			}
			if o.Count, args = int(min(n, math.MaxInt32)), args[1:]; n < 1 {
				return o, command.ErrSyntax
			}
		default:
			return o, command.ErrSyntax
		}
	}
	return o, nil
}

const matchStepsPerStep = 16

// Pattern returns a pattern that gives up where the call would.
func (c *Call) Pattern(text []byte) *glob.Pattern {
	return glob.NewWithin(text, (c.stamina()+1)*matchStepsPerStep)
}

// Matched accounts for a pattern's work, and says why its results are no good.
func (c *Call) Matched(p *glob.Pattern) error {
	return cmp.Or(c.Exert(p.Used()/matchStepsPerStep), p.Err())
}
