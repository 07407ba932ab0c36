package main

import (
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// A byteSize is a flag such as 64MiB.
type byteSize int64

func (b *byteSize) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(string(text))
	if err != nil || n > math.MaxInt64/16 {
		return fmt.Errorf("%q is not a size such as 512KiB, 64MiB or 2GB", text)
	}
	*b = byteSize(n)
	return nil
}

// An address is a HOST:PORT flag.
type address string

func (a *address) UnmarshalText(text []byte) error {
	trimmed := strings.TrimSpace(string(text))
	_, port, err := net.SplitHostPort(trimmed)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil && trimmed != "" {
		return fmt.Errorf("%q is not an address of the form HOST:PORT", text)
	}
	*a = address(trimmed)
	return nil
}

// isWildcard reports whether the address names every interface, and so no host.
func (a address) isWildcard() bool {
	host, _, _ := net.SplitHostPort(string(a))
	return host == "" || net.ParseIP(host).IsUnspecified()
}

// An origin is a flag such as https://example.com.
type origin string

func (o *origin) UnmarshalText(text []byte) error {
	*o = origin(strings.TrimSuffix(strings.TrimSpace(string(text)), "/"))
	if u, err := url.Parse(string(*o)); *o != "" && (err != nil || u.Host == "" || strings.Contains(u.Host, "*") || string(*o) != u.Scheme+"://"+u.Host) {
		return fmt.Errorf("%q is not one origin, such as https://example.com or http://localhost:3000", text)
	}
	return nil
}

// given returns the values of a list flag that are not empty.
func given[Flag ~string](values []Flag) (texts []string) {
	for _, value := range values {
		if value != "" {
			texts = append(texts, string(value))
		}
	}
	return texts
}

type logFlags struct {
	LogLevel  slog.Level `default:"info" placeholder:"info" help:"Least severe level to log: debug, info, warn or error."`
	LogFormat string     `default:"text" enum:"text,json" help:"Form of log lines: text or json."`
}

func (f logFlags) logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: f.LogLevel}
	if f.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
