package scorefile

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var marks = []struct {
	bytes    string
	encoding encoding.Encoding
}{
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{"\xfe\xff", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
	{"\xef\xbb\xbf", unicode.UTF8},
}

// notWestern matches what text in another code page looks like when it is read
// as Windows-1252: long runs of accents, symbols among letters, a stray capital.
var notWestern = regexp.MustCompile(`[^\x00-\x7f]{3}|\pL[^\pL\x00-\x7f’‘“”–—…´·™®©°\x{a0}]|[^\pL\x00-\x7f’‘“”–—…´·€£¡¿«\x{a0}]\pL|\p{Ll}[ŠŽŒŸÀ-Þ]|[ÂÃ][^\x00-\x7f]`)

// decode returns the file as UTF-8, and never guesses where a guess could be wrong unseen.
func (p *parser) decode(data []byte) (string, error) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")) || bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		return "", errors.New("this is a workbook or an archive, not text; save it as CSV")
	}
	enc, err := p.encodingOf(data)
	if err != nil {
		return "", err
	}
	guessed := enc == nil
	if guessed {
		enc = charmap.Windows1252
	}
	text := string(data)
	if enc != unicode.UTF8 || !utf8.Valid(data) {
		if text, err = enc.NewDecoder().String(text); err != nil {
			return "", err
		}
		if i := strings.IndexRune(text, utf8.RuneError); i >= 0 {
			return "", fmt.Errorf("line %d: the text is damaged or in another encoding; name that with --encoding", lineAt(text, i))
		}
	}
	if at := notWestern.FindStringIndex(text); guessed && at != nil {
		return "", fmt.Errorf("line %d: the file is not UTF-8, and %q does not look like Windows-1252; "+
			"name its code page, as in --encoding windows-1250 or windows-1251", lineAt(text, at[0]), text[at[0]:at[1]])
	} else if guessed {
		p.note("The file is not UTF-8, and was read as Windows-1252. --encoding names another code page.")
	}
	if i := strings.IndexByte(text, 0); i >= 0 {
		return "", fmt.Errorf("line %d: there is a NUL byte; if the file is text, name its encoding with --encoding", lineAt(text, i))
	}
	text = strings.TrimSuffix(strings.TrimLeft(text, "\uFEFF"), "\x1a") // DOS's end of file
	if !strings.Contains(text, "\n") {
		return strings.ReplaceAll(text, "\r", "\n"), nil
	}
	return strings.ReplaceAll(text, "\r\r\n", "\r\n"), nil
}

// encodingOf returns nil for a legacy code page that nobody has named.
func (p *parser) encodingOf(data []byte) (encoding.Encoding, error) {
	for _, mark := range marks {
		if bytes.HasPrefix(data, []byte(mark.bytes)) {
			return mark.encoding, nil
		}
	}
	if p.Encoding != "" {
		enc, err := htmlindex.Get(p.Encoding)
		if err != nil {
			return nil, fmt.Errorf("--encoding %q is unknown; try utf-8, utf-16le, windows-1250 or shift_jis", p.Encoding)
		}
		return enc, nil
	}
	var zeros [2]int // at even and odd offsets, as ASCII has in UTF-16
	for i, b := range data {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case zeros[1] > len(data)/8:
		return marks[2].encoding, nil
	case zeros[0] > len(data)/8:
		return marks[3].encoding, nil
	case utf8.Valid(data):
		return unicode.UTF8, nil
	}
	return nil, nil
}

func lineAt(text string, offset int) int { return 1 + strings.Count(text[:offset], "\n") }
