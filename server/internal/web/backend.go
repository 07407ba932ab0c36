// Package web is what the HTTP APIs share: the way to run commands, strict JSON,
// and the rules on which pages may call.
package web

import (
	"errors"
	"net/http"
	"strings"

	"github.com/tidwall/redcon"
)

// A Backend runs commands exactly as it does for RESP clients.
type Backend interface {
	// Open returns a session for a client that has given this password, or
	// ErrUnauthorized.
	Open(password, remoteAddr string) (Session, error)
	// Reserve takes memory from the budget that all clients share.
	Reserve(bytes int) (release func(), err error)
	// MaxRequestBytes bounds a body or a message.
	MaxRequestBytes() int
}

// A Session is like a RESP2 connection. One goroutine uses it.
type Session interface {
	// Do runs commands as a pipeline, and returns a reply for each.
	Do(commands ...[]string) []redcon.RESP
	ReadOnly() bool
	Close()
}

// ErrUnauthorized reports a missing or wrong password.
var ErrUnauthorized = errors.New("the password is missing or wrong")

// Password returns what a request offers as one.
func Password(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return token
}

// IsNull reports whether a reply is a null of either kind.
func IsNull(reply redcon.RESP) bool {
	return string(reply.Raw) == "$-1\r\n" || string(reply.Raw) == "*-1\r\n"
}

// Items returns the elements of an array.
func Items(reply redcon.RESP) (items []redcon.RESP) {
	reply.ForEach(func(item redcon.RESP) bool {
		items = append(items, item)
		return true
	})
	return items
}

// A Failure is an error reply, or a request that was refused before it ran.
type Failure struct {
	Status  int
	Kind    string // in lower case with hyphens; programs may rely on it
	Message string
}

func (f *Failure) Error() string { return f.Message }

// Invalid reports a mistake of the client's.
func Invalid(message string) *Failure { return &Failure{http.StatusBadRequest, "invalid", message} }

// FailureOf returns the *Failure that a reply stands for, or nil.
func FailureOf(reply redcon.RESP) error {
	if reply.Type != redcon.Error {
		return nil
	}
	message := reply.String()
	switch code, _, _ := strings.Cut(message, " "); code {
	case "CLUSTERDOWN", "TRYAGAIN":
		return &Failure{http.StatusServiceUnavailable, "not-applied", message}
	case "UNCERTAIN":
		return &Failure{http.StatusServiceUnavailable, "uncertain", message}
	case "OOM":
		return &Failure{http.StatusInsufficientStorage, "out-of-memory", message}
	case "NOPERM":
		return &Failure{http.StatusForbidden, "read-only", message}
	case "WRONGTYPE":
		return &Failure{http.StatusConflict, "wrong-type", message}
	}
	return Invalid(message)
}

// AsFailure returns the Failure in err, or makes one of it.
func AsFailure(err error) *Failure {
	var f *Failure
	switch {
	case errors.As(err, &f):
		return f
	case errors.Is(err, ErrUnauthorized):
		return &Failure{http.StatusUnauthorized, "unauthorized", err.Error()}
	}
	return Invalid(err.Error())
}
