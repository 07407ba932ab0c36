package library

import (
	"strings"

	"github.com/zraft/zraft/fsm/internal/lua"
)

const (
	maxCaptures = 32
	maxMatching = 5000 // items of a pattern that wait for the rest to match

	noMatch = -1
	// These stand for the end of a capture.
	unfinished = -1
	positional = -2
)

// A matcher matches one pattern against one subject, by backtracking. Each step takes fuel.
type matcher struct {
	*lua.Thread
	subject, pattern string
	anchored         bool
	captures         [][2]int
	depth            int
}

// newMatcher takes the first two arguments. As in Lua 5.1, a zero byte ends a pattern.
func newMatcher(a lua.Args, mayAnchor bool) *matcher {
	m := &matcher{Thread: a.Thread, subject: a.Text(1)}
	a.Spend(8)
	a.SpendBytes(len(a.Text(2)))
	if m.pattern, _, _ = strings.Cut(a.Text(2), "\x00"); mayAnchor {
		m.pattern, m.anchored = strings.CutPrefix(m.pattern, "^")
	}
	return m
}

func inClass(class, c byte) bool {
	letter, digit := 'a' <= c|0x20 && c|0x20 <= 'z', '0' <= c && c <= '9'
	var in bool
	switch class | 0x20 {
	case 'a':
		in = letter
	case 'c':
		in = c < ' ' || c == 0x7F
	case 'd':
		in = digit
	case 'l':
		in = letter && c >= 'a'
	case 'p':
		in = ' ' < c && c < 0x7F && !letter && !digit
	case 's':
		in = c == ' ' || '\t' <= c && c <= '\r'
	case 'u':
		in = letter && c < 'a'
	case 'w':
		in = letter || digit
	case 'x':
		in = digit || 'a' <= c|0x20 && c|0x20 <= 'f'
	case 'z':
		in = c == 0
	default:
		return class == c
	}
	return in == (class >= 'a')
}

// cutItem splits off what stands for one byte.
func (m *matcher) cutItem(p string) (item, rest string) {
	end := 1
	switch p[0] {
	case '%':
		if end++; len(p) == 1 {
			m.Fail("malformed pattern (ends with '%')")
		}
	case '[':
		if strings.HasPrefix(p, "[^") {
			end++
		}
		for first := true; first || end >= len(p) || p[end] != ']'; first = false {
			if end >= len(p) {
				m.Spend(end / 4)
				m.Fail("malformed pattern (missing ']')")
			}
			if p[end] == '%' {
				end++
			}
			end++
		}
		end++
	}
	m.Spend(2 + end/4)
	return p[:end], p[end:]
}

func inSet(set string, c byte) bool {
	set, negated := strings.CutPrefix(set[1:len(set)-1], "^")
	for set != "" {
		var in bool
		switch {
		case set[0] == '%' && len(set) > 1:
			in, set = inClass(set[1], c), set[2:]
		case len(set) > 2 && set[1] == '-':
			in, set = set[0] <= c && c <= set[2], set[3:]
		default:
			in, set = set[0] == c, set[1:]
		}
		if in {
			return !negated
		}
	}
	return negated
}

// takes reports whether an item matches the byte at i.
func (m *matcher) takes(item string, i int) bool {
	if m.Spend(1 + len(item)/4); i >= len(m.subject) {
		return false
	}
	switch c := m.subject[i]; item[0] {
	case '.':
		return true
	case '%':
		return inClass(item[1], c)
	case '[':
		return inSet(item, c)
	default:
		return item[0] == c
	}
}

// at tries the whole pattern at i, and returns where the match ends, or noMatch.
func (m *matcher) at(i int) int {
	m.captures, m.depth = m.captures[:0], 0
	return m.match(i, m.pattern)
}

func (m *matcher) match(i int, p string) int {
	if m.depth++; m.depth > maxMatching {
		m.Fail("pattern too complex")
	}
	m.UseStack(nestingStackBytes * m.depth)
	m.Spend(2)
	for done := false; !done && i != noMatch && p != ""; {
		i, p, done = m.step(i, p)
	}
	m.depth--
	return i
}

// step matches the start of p. If it has had to match all the rest too, it is done.
func (m *matcher) step(i int, p string) (end int, rest string, done bool) {
	switch {
	case p[0] == '(', p[0] == ')':
		return m.capture(i, p), "", true
	case p == "$":
		return endIf(i == len(m.subject), i), "", true
	case strings.HasPrefix(p, "%b"):
		if len(p) < 4 {
			m.Fail("unbalanced pattern")
		}
		return m.balanced(i, p[2], p[3]), p[4:], false
	case strings.HasPrefix(p, "%f"):
		if !strings.HasPrefix(p, "%f[") {
			m.Fail("missing '[' after '%f' in pattern")
		}
		set, rest := m.cutItem(p[2:])
		return endIf(!inSet(set, m.byteAt(i-1)) && inSet(set, m.byteAt(i)), i), rest, false
	case len(p) > 1 && p[0] == '%' && inClass('d', p[1]):
		return m.repeated(i, int(p[1])-'1'), p[2:], false
	}
	item, rest := m.cutItem(p)
	if rest == "" || strings.IndexByte("?*+-", rest[0]) < 0 {
		return endIf(m.takes(item, i), i+1), rest, false
	}
	return m.repetition(i, item, rest[0], rest[1:]), "", true
}

func endIf(matched bool, end int) int {
	if matched {
		return end
	}
	return noMatch
}

func (m *matcher) byteAt(i int) byte {
	if i < 0 || i >= len(m.subject) {
		return 0
	}
	return m.subject[i]
}

func (m *matcher) repetition(i int, item string, how byte, rest string) int {
	if how == '-' {
		for ; ; i++ {
			if end := m.match(i, rest); end != noMatch || !m.takes(item, i) {
				return end
			}
		}
	}
	most := i
	for (how != '?' || most == i) && m.takes(item, most) {
		most++
	}
	if how == '+' {
		i++
	}
	for ; most >= i; most-- {
		if end := m.match(most, rest); end != noMatch {
			return end
		}
	}
	return noMatch
}

// capture opens or closes one, and undoes that if the rest does not match.
func (m *matcher) capture(i int, p string) (end int) {
	n := len(m.captures)
	if p[0] == ')' {
		for n--; n >= 0 && m.captures[n][1] != unfinished; {
			n--
		}
		if n < 0 {
			m.Fail("invalid pattern capture")
		}
		m.captures[n][1] = i
		if end = m.match(i, p[1:]); end == noMatch {
			m.captures[n][1] = unfinished
		}
		return end
	}
	if n == maxCaptures {
		m.Fail("too many captures")
	}
	kind := unfinished
	if strings.HasPrefix(p, "()") {
		kind, p = positional, p[1:]
	}
	m.captures = append(m.captures, [2]int{i, kind})
	if end = m.match(i, p[1:]); end == noMatch {
		m.captures = m.captures[:n]
	}
	return end
}

func (m *matcher) balanced(i int, open, shut byte) int {
	if m.Spend(1); i >= len(m.subject) || m.subject[i] != open {
		return noMatch
	}
	for depth := 1; i+1 < len(m.subject); {
		m.Spend(1)
		if i++; m.subject[i] == shut {
			if depth--; depth == 0 {
				return i + 1
			}
		} else if m.subject[i] == open {
			depth++
		}
	}
	return noMatch
}

// repeated matches what an earlier capture did.
func (m *matcher) repeated(i, n int) int {
	if n < 0 || n >= len(m.captures) || m.captures[n][1] == unfinished {
		m.Fail("invalid capture index")
	} else if m.captures[n][1] == positional {
		return noMatch
	}
	earlier := m.subject[m.captures[n][0]:m.captures[n][1]]
	m.Spend(1)
	m.SpendBytes(len(earlier))
	return endIf(strings.HasPrefix(m.subject[i:], earlier), i+len(earlier))
}

// captured returns a capture. Without any, the first is the whole match.
func (m *matcher) captured(n, start, end int) lua.Value {
	switch {
	case n == 0 && len(m.captures) == 0:
		return m.Slice(m.subject[start:end])
	case n >= len(m.captures):
		m.Fail("invalid capture index")
	case m.captures[n][1] == unfinished:
		m.Fail("unfinished capture")
	case m.captures[n][1] == positional:
		return lua.Int(m.captures[n][0] + 1)
	}
	return m.Slice(m.subject[m.captures[n][0]:m.captures[n][1]])
}

func (m *matcher) all(start, end int) []lua.Value {
	values := make([]lua.Value, max(len(m.captures), 1))
	for n := range values {
		values[n] = m.captured(n, start, end)
	}
	return values
}

// search returns the first match from i on.
func (m *matcher) search(i int) (start, end int) {
	for ; i <= len(m.subject); i++ {
		if end := m.at(i); end != noMatch || m.anchored {
			return i, end
		}
	}
	return i, noMatch
}

func find(positions bool) func(lua.Args) {
	return func(a lua.Args) {
		m := newMatcher(a, true)
		from := min(max(position(m.subject, a.IntOr(3, 1))-1, 0), len(m.subject))
		var start, end int
		if positions && (a.At(4).True() || !m.anchored && !strings.ContainsAny(m.pattern, "^$*+?.([%-")) {
			start, end = m.searchPlain(from, a.Text(2))
		} else {
			start, end = m.search(from)
		}
		if end == noMatch {
			a.Push(lua.Nil)
			return
		}
		if positions {
			a.Push(lua.Int(start+1), lua.Int(end))
		}
		if !positions || len(m.captures) > 0 {
			a.Push(m.all(start, end)...)
		}
	}
}

// searchPlain pays for each candidate, as a search can be made to take quadratic time.
func (m *matcher) searchPlain(i int, wanted string) (start, end int) {
	for ; wanted != "" && !strings.HasPrefix(m.subject[i:], wanted); i++ {
		m.Spend(1)
		m.SpendBytes(len(wanted))
		next := -1
		if i < len(m.subject) {
			next = strings.IndexByte(m.subject[i+1:], wanted[0])
		}
		if next < 0 {
			m.SpendBytes(len(m.subject) - i)
			return i, noMatch
		}
		m.SpendBytes(next)
		i += next
	}
	return i, i + len(wanted)
}

func gmatch(a lua.Args) {
	m, from := newMatcher(a, false), 0
	a.Push(a.Closure(func(a lua.Args) {
		m.Thread = a.Thread
		if start, end := m.search(from); end != noMatch {
			from = max(end, start+1)
			a.Push(m.all(start, end)...)
		}
	}))
}

func gsub(a lua.Args) {
	m, b := newMatcher(a, true), buffer{Thread: a.Thread}
	most, count, i := a.IntOr(4, len(m.subject)+1), 0, 0
	if kind := a.At(3).Type(); kind != "string" && kind != "number" && kind != "table" && kind != "function" {
		a.Bad(3, "string/function/table expected")
	}
	for more := true; more && count < most; more = !m.anchored {
		end := m.at(i)
		if end != noMatch {
			count++
			m.replace(&b, a.At(3), i, end)
		}
		if end > i {
			i = end
			continue
		} else if i == len(m.subject) {
			break
		}
		b.addByte(m.subject[i])
		i++
	}
	b.add(m.subject[i:])
	b.push()
	a.Push(lua.Int(count))
}

func (m *matcher) replace(b *buffer, with lua.Value, start, end int) {
	if template, ok := m.ToText(with); ok {
		m.expand(b, template, start, end)
		return
	}
	if lua.As[*lua.Table](with) != nil {
		with = m.Index(with, m.captured(0, start, end))
	} else {
		with = m.Call1(with, m.all(start, end)...)
	}
	s, ok := m.ToText(with)
	if !with.True() {
		s = m.subject[start:end]
	} else if !ok {
		m.Fail("invalid replacement value (a " + with.Type() + ")")
	}
	b.add(s)
}

func (m *matcher) expand(b *buffer, template string, start, end int) {
	for {
		m.Spend(2)
		literal, rest, found := strings.Cut(template, "%")
		if b.add(literal); !found {
			return
		}
		switch {
		case rest == "":
			b.addByte(0)
			return
		case rest[0] == '0':
			b.add(m.subject[start:end])
		case inClass('d', rest[0]):
			s, _ := m.ToText(m.captured(int(rest[0]-'1'), start, end))
			b.add(s)
		default:
			b.addByte(rest[0])
		}
		template = rest[1:]
	}
}
