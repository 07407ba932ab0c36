package kuzzle

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/zraft/zraft/server/internal/web"
)

// An apiError is the error in an envelope.
type apiError struct {
	Message string   `json:"message"`
	Status  int      `json:"status"`
	ID      string   `json:"id"`
	Code    int      `json:"code"`
	Props   []string `json:"props"` // the values in the message
}

func (e *apiError) Error() string { return e.Message }

// An errorKind has Kuzzle's ID and code, which are what programs go by.
type errorKind struct {
	id           string
	code, status int
	format       string
}

var (
	invalidType       = errorKind{"api.assert.invalid_type", 0x02010001, http.StatusBadRequest, "%q must be of type %s"}
	invalidArgument   = errorKind{"api.assert.invalid_argument", 0x02010002, http.StatusBadRequest, "%q must be %s"}
	missingArgument   = errorKind{"api.assert.missing_argument", 0x02010003, http.StatusBadRequest, "%q is missing"}
	emptyArgument     = errorKind{"api.assert.empty_argument", 0x02010004, http.StatusBadRequest, "%q must not be empty"}
	mutuallyExclusive = errorKind{"api.assert.mutually_exclusive", 0x02010005, http.StatusBadRequest, "%q and %q cannot be combined"}
	tooManyArguments  = errorKind{"api.assert.too_many_arguments", 0x02010006, http.StatusBadRequest, "%q has too many values"}
	bodyRequired      = errorKind{"api.assert.body_required", 0x02010008, http.StatusBadRequest, "this action needs a body"}
	unknownController = errorKind{"api.process.controller_not_found", 0x02020004, http.StatusNotFound, "there is no controller %q"}
	unknownAction     = errorKind{"api.process.action_not_found", 0x02020005, http.StatusNotFound, "the controller %q has no action %q"}
	unknownURL        = errorKind{"network.http.url_not_found", 0x03010007, http.StatusNotFound, "there is no route %q"}
	invalidVolatile   = errorKind{"network.http.volatile_parse_failed", 0x0301000b, http.StatusBadRequest, "x-kuzzle-volatile must be a JSON object"}
	invalidMessage    = errorKind{"network.websocket.unexpected_error", 0x03030001, http.StatusBadRequest, "%s"}
	invalidToken      = errorKind{"security.token.invalid", 0x07010001, http.StatusUnauthorized, "the token does not hold a password of this node's"}
)

func (k errorKind) with(props ...string) *apiError {
	args := make([]any, len(props))
	for i, prop := range props {
		args[i] = prop
	}
	return &apiError{fmt.Sprintf(k.format, args...), k.status, k.id, k.code, append([]string{}, props...)}
}

// failureKinds names each kind of web.Failure. Those that Kuzzle lacks are in a
// domain of zraft's own.
var failureKinds = map[string]errorKind{
	"invalid":       invalidArgument,
	"too-large":     {id: "network.http.request_too_large", code: 0x03010001},
	"too-slow":      {id: "network.http.unexpected_error", code: 0x03010002},
	"not-json":      {id: "network.http.unsupported_content", code: 0x03010008},
	"malformed":     {id: "network.http.body_parse_failed", code: 0x0301000c},
	"unauthorized":  {id: "security.rights.unauthorized", code: 0x07030001},
	"read-only":     {id: "security.rights.forbidden", code: 0x07030002},
	"not-applied":   {id: "zraft.cluster.not_applied", code: 0x7a010001},
	"uncertain":     {id: "zraft.cluster.uncertain", code: 0x7a010002},
	"out-of-memory": {id: "zraft.data.out_of_memory", code: 0x7a020001},
	"wrong-type":    {id: "zraft.data.wrong_type", code: 0x7a020002},
}

func asAPIError(err error) *apiError {
	var e *apiError
	if errors.As(err, &e) {
		return e
	}
	f := web.AsFailure(err)
	return &apiError{f.Message, f.Status, failureKinds[f.Kind].id, failureKinds[f.Kind].code, []string{}}
}
