package scorefile

import (
	"bufio"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// formula matches a cell that a spreadsheet might run. Such a cell is written
// behind an apostrophe. So is one that has apostrophes there already, which lets
// unguard undo exactly what guard did.
var formula = regexp.MustCompile(`^['\s\p{Zs}]*[=+\-@\t＝＋－＠]`)

func guard(cell string) string {
	if formula.MatchString(cell) {
		return "'" + cell
	}
	return cell
}

func unguard(cell string) string {
	if strings.HasPrefix(cell, "'") && formula.MatchString(cell) {
		return cell[1:]
	}
	return cell
}

// hexEncoding, in the column "encoding", marks a row whose member and meta are
// in hexadecimal, because CSV would not bring them back unchanged.
const hexEncoding = "hex"

func needsHex(e Entry) bool {
	awkward := func(s string) bool {
		return !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return unicode.IsControl(r) && r != '\t' && r != '\n' })
	}
	return isBlank(e.Member) || e.Meta != "" && isBlank(e.Meta) || awkward(e.Member) || awkward(e.Meta)
}

func unhex(e Entry) (Entry, error) {
	member, memberErr := hex.DecodeString(e.Member)
	meta, metaErr := hex.DecodeString(e.Meta)
	e.Member, e.Meta = string(member), string(meta)
	return e, errors.Join(memberErr, metaErr)
}

// quote quotes every text, so that a spreadsheet that splits at semicolons finds
// no formula inside one.
func quote(text string) string { return `"` + strings.ReplaceAll(guard(text), `"`, `""`) + `"` }

func formatScore(score float64) string {
	switch size := math.Abs(score); {
	case math.IsInf(score, 1):
		return "inf"
	case math.IsInf(score, -1):
		return "'-inf"
	case size != 0 && size < 1e-6 || size >= 1e21:
		return strconv.FormatFloat(score, 'e', -1, 64)
	}
	return strconv.FormatFloat(score, 'f', -1, 64)
}

var exportedStart = regexp.MustCompile(`^member,score(,meta)?(,encoding)?\n"`)

// Write writes entries as UTF-8, under a header. The columns "meta" and
// "encoding" appear only if an entry needs them.
func Write(dst io.Writer, entries []Entry) error {
	withMeta, withHex := slices.ContainsFunc(entries, func(e Entry) bool { return e.Meta != "" }), slices.ContainsFunc(entries, needsHex)
	w := bufio.NewWriter(dst)
	line := func(member, score, meta, encoding string) {
		cells := append(make([]string, 0, 4), member, score)
		if withMeta {
			cells = append(cells, meta)
		}
		if withHex {
			cells = append(cells, encoding)
		}
		_, _ = w.WriteString(strings.Join(cells, ",") + "\n") // Flush reports a failure
	}
	line("member", "score", "meta", "encoding")
	for _, e := range entries {
		if withHex && needsHex(e) {
			line(quote(hex.EncodeToString([]byte(e.Member))), formatScore(e.Score), quote(hex.EncodeToString([]byte(e.Meta))), hexEncoding)
		} else {
			line(quote(e.Member), formatScore(e.Score), quote(e.Meta), "")
		}
	}
	return w.Flush()
}
