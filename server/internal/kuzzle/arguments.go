package kuzzle

import (
	"encoding/json"
	"strings"

	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/server/internal/web"
)

// An object is a JSON object whose values are yet to be read.
type object map[string]json.RawMessage

func (o object) get(name string) json.RawMessage {
	if value := o[name]; string(value) != "null" {
		return value
	}
	return nil
}

// scalar returns a string's bytes, or a number as it was written.
func scalar(value json.RawMessage) (string, bool) {
	if len(value) > 0 && (value[0] == '-' || '0' <= value[0] && value[0] <= '9') {
		return string(value), true
	}
	var text web.Bytes
	err := json.Unmarshal(value, &text)
	return string(text), err == nil
}

// A builder makes a Redis command of a query's arguments. A name that begins
// with "body." is looked for in the body. Only the first failure counts, so a
// series of reads needs one check, at its end.
type builder struct {
	top, body object
	words     []string
	err       error
}

func (b *builder) fail(kind errorKind, props ...string) {
	if b.err == nil {
		b.err = kind.with(props...)
	}
}

func (b *builder) add(words ...string) { b.words = append(b.words, words...) }

func (b *builder) optional(name string) json.RawMessage {
	inBody, ok := strings.CutPrefix(name, "body.")
	if !ok {
		return b.top.get(name)
	}
	if b.body == nil {
		b.fail(bodyRequired)
	}
	return b.body.get(inBody)
}

func (b *builder) has(name string) bool { return b.optional(name) != nil }

func (b *builder) required(name string) json.RawMessage {
	if !b.has(name) {
		b.fail(missingArgument, name)
	}
	return b.optional(name)
}

func (b *builder) textOf(name string, value json.RawMessage) string {
	text, ok := scalar(value)
	if !ok {
		b.fail(invalidType, name, "string")
	}
	return text
}

func (b *builder) text(name string) string { return b.textOf(name, b.required(name)) }

func (b *builder) key() string {
	key := b.text("_id")
	if key == "" {
		b.fail(missingArgument, "_id")
	}
	return key
}

func (b *builder) integer(name string) string {
	text, _ := scalar(b.required(name))
	if _, ok := number.ParseInt([]byte(text)); !ok {
		b.fail(invalidType, name, "integer")
	}
	return text
}

func (b *builder) floatOf(name string, value json.RawMessage) string {
	text, _ := scalar(value)
	if _, ok := number.ParseFloat([]byte(text)); !ok {
		b.fail(invalidType, name, "number")
	}
	return text
}

// list reads an array, or one string, which is split at commas if so asked.
func (b *builder) list(name string, split bool) []string {
	var values []json.RawMessage
	if value := b.required(name); json.Unmarshal(value, &values) != nil {
		text, ok := scalar(value)
		if !ok {
			b.fail(invalidType, name, "array")
		} else if split {
			return strings.Split(text, ",")
		}
		return []string{text}
	}
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = b.textOf(name, value)
	}
	return texts
}

func (b *builder) someOf(name string, split bool) []string {
	texts := b.list(name, split)
	if len(texts) == 0 {
		b.fail(emptyArgument, name)
	}
	return texts
}

// flag adds a keyword if the body switches it on. Unlike in Kuzzle, "false" and
// "0" mean off, and what means neither is an error.
func (b *builder) flag(name string) bool {
	value := b.optional("body." + name)
	if value == nil { // the SDK puts options that it does not know beside the body
		value = b.optional(name)
	}
	switch strings.ToLower(strings.Trim(string(value), `"`)) {
	case "", "false", "0":
		return false
	case "true", "1":
		b.add(name)
		return true
	}
	b.fail(invalidType, "body."+name, "boolean")
	return false
}

// exclusive fails if more than one of the flags is on.
func (b *builder) exclusive(on map[string]bool, names ...string) {
	for i, first := range names {
		for _, second := range names[i+1:] {
			if on[first] && on[second] {
				b.fail(mutuallyExclusive, first, second)
			}
		}
	}
}
