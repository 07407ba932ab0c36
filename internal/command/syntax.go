package command

import (
	"slices"
	"strings"
)

// An Argument is a node in the tree that COMMAND DOCS reports, from which
// redis-cli draws its hints.
type Argument struct {
	Name      string
	Type      string // key, string, integer, double, pure-token, oneof or block
	Token     string // the keyword that introduces it
	Optional  bool
	Multiple  bool
	Arguments []Argument // of a oneof or a block
}

// ParseSyntax reads the notation of Spec.Syntax: KEYWORD, name, [optional],
// <required|choice>, and "a b [a b ...]" for what may repeat.
func ParseSyntax(syntax string) []Argument {
	p := syntaxParser{strings.Fields(spacer.Replace(syntax))}
	return p.sequence()
}

var spacer = strings.NewReplacer("[", " [ ", "]", " ] ", "<", " < ", ">", " > ", "|", " | ")

type syntaxParser struct{ words []string }

func (p *syntaxParser) next() string {
	word := p.words[0]
	p.words = p.words[1:]
	return word
}

func (p *syntaxParser) sequence() []Argument {
	var items []Argument
	for len(p.words) > 0 && !strings.ContainsAny(p.words[0], "]>|") {
		switch word := p.next(); {
		case word == "[" && p.repeats() > 0:
			n := p.repeats()
			repeated := group(slices.Clone(items[len(items)-n:]))
			repeated.Multiple = true
			items, p.words = append(items[:len(items)-n], repeated), p.words[n+2:]
		case word == "[" || word == "<":
			choice := p.choice()
			choice.Optional = word == "["
			items = append(items, choice)
		case word == strings.ToUpper(word):
			items = append(items, Argument{Name: strings.ToLower(word), Type: "pure-token", Token: word})
		default:
			items = append(items, Argument{Name: word, Type: typeOf(word)})
		}
	}
	return items
}

// repeats returns how many words come before a closing "... ]", or zero.
func (p *syntaxParser) repeats() int {
	i := slices.IndexFunc(p.words, func(word string) bool { return word == "..." || strings.ContainsAny(word, "[]<") })
	if p.words[i] != "..." {
		return 0
	}
	return i
}

// choice reads alternatives and their closing bracket.
func (p *syntaxParser) choice() Argument {
	options := []Argument{group(p.sequence())}
	for p.next() == "|" {
		options = append(options, group(p.sequence()))
	}
	if len(options) == 1 {
		return options[0]
	}
	return Argument{Name: "choice", Type: "oneof", Arguments: options}
}

// group makes one argument of a sequence. A leading keyword becomes its token.
func group(items []Argument) Argument {
	switch {
	case len(items) == 1:
		return items[0]
	case items[0].Type == "pure-token" && !items[0].Optional && !items[1].Optional && items[1].Token == "":
		rest := group(items[1:])
		rest.Token = items[0].Token
		return rest
	}
	return Argument{Name: items[0].Name + "-block", Type: "block", Arguments: items}
}

func typeOf(name string) string {
	switch name {
	case "key", "newkey", "source", "destination", "board":
		return "key"
	case "score", "weight":
		return "double"
	case "count", "offset", "cursor", "limit", "numkeys", "seconds", "milliseconds", "index", "nummembers", "radius", "n":
		return "integer"
	}
	return "string"
}
