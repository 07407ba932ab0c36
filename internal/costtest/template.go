package costtest

import (
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Kinds gives the values for each kind of placeholder. The first is plain, and the others are extreme.
type Kinds map[string][]string

var placeholder = regexp.MustCompile(`\$[a-z]+`)

// Choose yields a value for each placeholder in a template, such as $member: first the plain
// ones, and then every way to make up to so many of them extreme. It also yields how many are.
func (k Kinds) Choose(template string, extremes int) iter.Seq2[[]string, int] {
	var pools [][]string
	for _, name := range placeholder.FindAllString(template, -1) {
		if k[name[1:]] == nil {
			panic("costtest: there is no kind " + name + ", in " + template)
		}
		pools = append(pools, k[name[1:]])
	}
	return func(yield func([]string, int) bool) {
		var choose func(chosen []string, extreme int) bool
		choose = func(chosen []string, extreme int) bool {
			if len(chosen) == len(pools) {
				return yield(slices.Clone(chosen), extreme)
			}
			for i, value := range pools[len(chosen)] {
				if n := extreme + min(i, 1); n <= extremes && !choose(append(chosen, value), n) {
					return false
				}
			}
			return true
		}
		choose(nil, 0)
	}
}

// Fill puts values in the place of a template's placeholders.
func Fill(template string, values []string) string {
	return placeholder.ReplaceAllStringFunc(template, func(string) string {
		value := values[0]
		values = values[1:]
		return value
	})
}

// Abridge returns values that are short enough for the name of a case.
func Abridge(values []string) []string {
	short := slices.Clone(values)
	for i, value := range values {
		if len(value) > 30 {
			short[i] = fmt.Sprintf("%+q…%+q(%d)", value[:6], value[len(value)-6:], len(value))
		}
	}
	return short
}

// An Input is the commands that a line stands for, with one choice of arguments.
type Input struct {
	Name     string
	Extremes int // how many of its arguments are

	line    string
	values  []string
	repeats int
}

// What is in braces comes once, or as often as these allow.
const maxRepeats, maxRepeatedBytes = 2000, 1 << 20

// Inputs yields what a line stands for, with up to so many extreme arguments, plain ones first.
//
// A line is commands with " ; " between them. A word such as $member is a placeholder. Words
// between "{" and "}" come once, and then many times; the word "#" is how often, and "%" at
// the end of a word counts from zero.
func (k Kinds) Inputs(line string, extremes int) iter.Seq[Input] {
	return func(yield func(Input) bool) {
		for values, n := range k.Choose(line, extremes) {
			in := Input{Fill(line, Abridge(values)), n, line, values, 1}
			if !yield(in) {
				return
			}
			if strings.Contains(line, "{") && n < extremes {
				size := 1
				for _, value := range values {
					size += len(value)
				}
				in.repeats, in.Extremes = min(maxRepeats, 1+maxRepeatedBytes/size), n+1
				if in.Name += fmt.Sprint(" ×", in.repeats); !yield(in) {
					return
				}
			}
		}
	}
}

// Commands returns the words of each command.
func (in Input) Commands() [][]string {
	var (
		commands [][]string
		words    []string
		opened   int
	)
	values := in.values
	for word := range strings.FieldsSeq(in.line + " ;") {
		switch {
		case word == ";":
			commands, words = append(commands, numbered(words, 0)), nil
		case word == "#":
			words = append(words, strconv.Itoa(in.repeats))
		case word == "{":
			opened = len(words)
		case word == "}":
			group := slices.Clone(words[opened:])
			for i := 1; i < in.repeats; i++ {
				words = append(words, numbered(group, i)...)
			}
		case word[0] == '$' && len(word) > 1:
			words, values = append(words, values[0]), values[1:]
		default:
			words = append(words, word)
		}
	}
	return commands
}

func numbered(words []string, n int) []string {
	words = slices.Clone(words)
	for i, word := range words {
		if stem, ok := strings.CutSuffix(word, "%"); ok {
			words[i] = stem + strconv.Itoa(n)
		}
	}
	return words
}
