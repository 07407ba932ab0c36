package boards

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/server/internal/web"
)

// maxBodyBytes is enough for thousands of submissions.
const maxBodyBytes = 1 << 20

// A field reads one value of a JSON object, and returns it as arguments of a command.
type field func(json.RawMessage) ([]string, error)

// fields are those that an object may have, by name.
type fields map[string]field

// parse returns the arguments for each field that is there and not null. Path is where
// the object stands in the body, for errors.
func (fs fields) parse(data json.RawMessage, path string) (map[string][]string, error) {
	var object map[string]json.RawMessage
	if len(data) > 0 && json.Unmarshal(data, &object) != nil {
		return nil, web.Invalid(cmp.Or(strings.TrimSuffix(path, "."), "the body") + " must be an object")
	}
	values := map[string][]string{}
	for _, name := range slices.Sorted(maps.Keys(object)) {
		read := fs[strings.ToLower(name)]
		if read == nil {
			return nil, web.Invalid(fmt.Sprintf("there is no field %.80q; the fields are %s", path+name, strings.Join(slices.Sorted(maps.Keys(fs)), ", ")))
		} else if string(object[name]) == "null" {
			continue
		}
		var err error
		if values[strings.ToLower(name)], err = read(object[name]); err != nil {
			return nil, web.Invalid(fmt.Sprintf("%q %v", path+name, err))
		}
	}
	return values, nil
}

func (r *request) body(fs fields) (map[string][]string, error) {
	data, release, err := web.ReadBody(r.api.backend, r.Request, min(maxBodyBytes, r.api.backend.MaxRequestBytes()))
	defer release()
	if err != nil {
		return nil, err
	}
	return fs.parse(data, "")
}

func need(values map[string][]string, path string, names ...string) error {
	for _, name := range names {
		if values[name] == nil {
			return web.Invalid(fmt.Sprintf("%q is missing", path+name))
		}
	}
	return nil
}

func isNumber(data json.RawMessage) bool { return data[0] == '-' || '0' <= data[0] && data[0] <= '9' }

// word reads a string, or a number as it was written. The command is the judge of it.
func word(data json.RawMessage) ([]string, error) {
	text := string(data)
	if !isNumber(data) && json.Unmarshal(data, &text) != nil {
		return nil, errors.New("must be a number or a string")
	}
	return []string{text}, nil
}

func score(data json.RawMessage) ([]string, error) {
	text, err := word(data)
	if err == nil {
		if _, ok := number.ParseFloat([]byte(text[0])); ok {
			return text, nil
		}
	}
	return nil, errors.New("must be a number")
}

// name reads any bytes, or a number as it was written.
func name(data json.RawMessage) ([]string, error) {
	text := web.Bytes(data)
	if !isNumber(data) && json.Unmarshal(data, &text) != nil {
		return nil, errors.New(`must be a string, a number or {"base64": "..."}`)
	}
	return []string{string(text)}, nil
}

// anything is like name, and keeps any other JSON as its text.
func anything(data json.RawMessage) ([]string, error) {
	var object map[string]json.RawMessage
	if data[0] == '"' || json.Unmarshal(data, &object) == nil && len(object) == 1 && object["base64"] != nil {
		return name(data)
	}
	var text bytes.Buffer
	err := json.Compact(&text, data)
	return []string{text.String()}, err
}

func flag(keyword string) field {
	return func(data json.RawMessage) ([]string, error) {
		if string(data) == "true" {
			return []string{keyword}, nil
		} else if string(data) == "false" {
			return nil, nil
		}
		return nil, errors.New("must be true or false")
	}
}

func option(keyword string, value field) field {
	return func(data json.RawMessage) ([]string, error) {
		words, err := value(data)
		return append([]string{keyword}, words...), err
	}
}

// each reads an array.
func each(item field) field {
	return func(data json.RawMessage) ([]string, error) {
		var items []json.RawMessage
		if json.Unmarshal(data, &items) != nil {
			return nil, errors.New("must be an array")
		}
		all := []string{}
		for _, data := range items {
			words, err := item(data)
			if err != nil {
				return nil, fmt.Errorf("has an item that %w", err)
			}
			all = append(all, words...)
		}
		return all, nil
	}
}

// options returns the arguments of all fields but the named ones, in the order of their names.
func options(values map[string][]string, except ...string) (words []string) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !slices.Contains(except, name) {
			words = append(words, values[name]...)
		}
	}
	return words
}
