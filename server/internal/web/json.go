package web

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"os"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// UnauthenticatedBytes bounds a body from a client that has shown no password.
	UnauthenticatedBytes = 16 << 10

	maxDepth      = 32
	readStepBytes = 64 << 10
	decodedFactor = 8 // about how much more than its text a request takes once it is parsed
)

// Bytes is a Redis string in JSON: a string if it is UTF-8, and otherwise
// {"base64": "..."}, since encoding/json would replace the other bytes unseen.
type Bytes string

type encoded struct {
	Base64 []byte `json:"base64"`
}

// MarshalJSON implements json.Marshaler.
func (b Bytes) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(b)) {
		return json.Marshal(string(b))
	}
	return json.Marshal(encoded{[]byte(b)})
}

// UnmarshalJSON implements json.Unmarshaler.
func (b *Bytes) UnmarshalJSON(data []byte) error {
	var e encoded
	if data[0] == '"' {
		return json.Unmarshal(data, (*string)(b))
	} else if json.Unmarshal(data, &e) != nil || e.Base64 == nil {
		return fmt.Errorf(`%.40s is neither a string nor {"base64": "..."}`, data)
	}
	*b = Bytes(e.Base64)
	return nil
}

// CheckJSON refuses text that is not JSON, is nested too deeply, or holds
// characters that decoding would replace.
func CheckJSON(data []byte) error {
	if !utf8.Valid(data) {
		return errors.New(`the JSON is not UTF-8; send other bytes as {"base64": "..."}`)
	}
	for i, depth, quoted := 0, 0, false; i < len(data); i++ {
		switch c := data[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && utf16.IsSurrogate(escapeAt(data, i)):
			if utf16.DecodeRune(escapeAt(data, i), escapeAt(data, i+6)) == utf8.RuneError {
				return fmt.Errorf(`%s is half a character; send other bytes than UTF-8 as {"base64": "..."}`, data[i:i+6])
			}
			i += 11
		case c == '\\':
			i++
		case quoted:
		case c == '[' || c == '{':
			if depth++; depth > maxDepth {
				return fmt.Errorf("the JSON is nested more than %d deep", maxDepth)
			}
		case c == ']' || c == '}':
			depth--
		}
	}
	if !json.Valid(data) {
		return fmt.Errorf("the JSON is malformed: %w", json.Unmarshal(data, new(struct{})))
	}
	return nil
}

// escapeAt returns the code of a \uXXXX at i, or zero.
func escapeAt(data []byte, i int) rune {
	if i+6 > len(data) || !bytes.HasPrefix(data[i:], []byte(`\u`)) {
		return 0
	}
	code, _ := strconv.ParseUint(string(data[i+2:i+6]), 16, 16)
	return rune(code)
}

// Read reads up to limit bytes, and charges them to the backend's budget as they
// arrive. Release must be called whatever the result.
func Read(b Backend, r io.Reader, limit int) (data []byte, release func(), err error) {
	var releases []func()
	release = func() {
		for _, f := range releases {
			f()
		}
	}
	var buf bytes.Buffer
	for {
		n, err := buf.ReadFrom(io.LimitReader(r, readStepBytes))
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil, release, &Failure{http.StatusRequestTimeout, "too-slow", "the request took too long to arrive"}
		case err != nil:
			return nil, release, err
		case buf.Len() > limit:
			return nil, release, tooLarge(limit)
		case n < readStepBytes:
			return buf.Bytes(), release, nil
		}
		more, err := b.Reserve(decodedFactor * readStepBytes)
		if err != nil {
			return nil, release, &Failure{http.StatusServiceUnavailable, "not-applied", err.Error()}
		}
		releases = append(releases, more)
	}
}

func tooLarge(limit int) *Failure {
	return &Failure{http.StatusRequestEntityTooLarge, "too-large", fmt.Sprintf("the request is larger than %d bytes", limit)}
}

// ReadBody is like Read, for a body that is empty or checked JSON. The types of
// content that a form can send are refused.
func ReadBody(b Backend, r *http.Request, limit int) (data []byte, release func(), err error) {
	kind, options, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	charset := strings.ToLower(options["charset"])
	if r.Header.Get("Content-Type") != "" && kind != "application/json" || charset != "" && charset != "utf-8" {
		return nil, func() {}, &Failure{http.StatusUnsupportedMediaType, "not-json", "send UTF-8 with Content-Type: application/json"}
	}
	if r.ContentLength > int64(limit) {
		return nil, func() {}, tooLarge(limit)
	}
	data, release, err = Read(b, r.Body, limit)
	if data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF"))); err == nil && len(data) > 0 {
		if err = CheckJSON(data); err != nil {
			err = &Failure{http.StatusBadRequest, "malformed", err.Error()}
		}
	}
	return data, release, err
}

// Write sends a JSON response.
func Write[T any](w http.ResponseWriter, status int, contentType string, value T) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Cache-Control", "no-store")
	switch status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="zraft"`)
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // it fails only if the client has gone
}

// A Problem is a Failure as RFC 9457 has it.
type Problem struct {
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
}

// ProblemOf describes an error.
func ProblemOf(err error) Problem {
	f := AsFailure(err)
	return Problem{"urn:zraft:" + f.Kind, http.StatusText(f.Status), f.Status, f.Message}
}

// WriteProblem sends an error as application/problem+json.
func WriteProblem(w http.ResponseWriter, err error) {
	p := ProblemOf(err)
	Write(w, p.Status, "application/problem+json", p)
}
