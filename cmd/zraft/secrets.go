package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/zraft/zraft/cmd/zraft/internal/credentials"
	"github.com/zraft/zraft/server"
)

var errEmpty = errors.New("must hold one line of UTF-8 text")

// secret returns the value of a flag, or the contents of its -file twin.
func secret(flag, value, path string) (string, error) {
	if path == "" {
		return value, nil
	}
	if value != "" {
		return "", fmt.Errorf("give %s or %[1]s-file, not both", flag)
	}
	text, err := os.ReadFile(path)
	if dir := os.Getenv("CREDENTIALS_DIRECTORY"); errors.Is(err, fs.ErrPermission) && dir != "" {
		return "", fmt.Errorf("%s-file: %w; the systemd unit copies /etc/zraft/NAME to %s/zraft_NAME, so name that", flag, err, dir)
	} else if err != nil {
		return "", fmt.Errorf("%s-file: %w", flag, err)
	}
	// Editors and echo add these, and nobody means them.
	value = strings.TrimRight(strings.TrimPrefix(string(text), "\uFEFF"), "\r\n")
	if value == "" {
		return "", fmt.Errorf("%s-file: %s %w", flag, path, errEmpty)
	} else if strings.ContainsAny(value, "\r\n\x00") {
		return "", fmt.Errorf("%s-file: %s must hold only one line of UTF-8 text", flag, path)
	}
	return value, nil
}

// optional takes a file that is missing or empty to hold no secret.
func optional(value string, err error) (string, error) {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errEmpty) {
		return "", nil
	}
	return value, err
}

// follow returns what gives the latest good result of read, which it calls at most once a second.
func follow[T comparable](log *slog.Logger, what string, read func() (T, error)) (func() T, error) {
	var mu sync.Mutex
	current, err := read()
	checked, failing := time.Now(), false
	return func() T {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(checked) < time.Second {
			return current
		}
		next, err := read()
		if err != nil && !failing {
			log.Warn("keeping the old "+what, "err", err)
		} else if err == nil && next != current {
			log.Info("loaded the new " + what)
			current = next
		}
		checked, failing = time.Now(), err != nil
		return current
	}, err
}

func (f *accessFlags) passwords() (p server.Passwords, err error) {
	var errs [3]error
	p.Full, errs[0] = secret("--password", f.Password, f.PasswordFile)
	p.Previous, errs[1] = optional(secret("--previous-password", "", f.PreviousPasswordFile))
	if p.ReadOnly, errs[2] = secret("--readonly-password", f.ReadonlyPassword, f.ReadonlyPasswordFile); f.OptionalReadonlyPassword {
		p.ReadOnly, errs[2] = optional(p.ReadOnly, errs[2])
	}
	switch err := errors.Join(errs[:]...); {
	case err != nil:
		return p, err
	case p.ReadOnly != "" && (p.Full == "" || p.Full == p.ReadOnly || p.Previous == p.ReadOnly):
		return p, errors.New("--readonly-password needs a --password that differs from it")
	case f.PreviousPasswordFile != "" && p.Full == "":
		return p, errors.New("--previous-password-file needs a --password")
	}
	return p, nil
}

// sharedTLS returns what reads the cluster's secrets. It derives keys, which is slow, only when those change.
func (f *accessFlags) sharedTLS() func() (*tls.Config, error) {
	var (
		known  [2]string
		config *tls.Config
	)
	return func() (*tls.Config, error) {
		current, err := secret("--cluster-secret", f.ClusterSecret, f.ClusterSecretFile)
		previous, previousErr := optional(secret("--previous-cluster-secret", "", f.PreviousClusterSecretFile))
		if err = errors.Join(err, previousErr); err != nil || known == [2]string{current, previous} {
			return config, err
		}
		renewed, err := credentials.FromSecrets(current, previous)
		if err == nil {
			known, config = [2]string{current, previous}, renewed
		}
		return config, err
	}
}
