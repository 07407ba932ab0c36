package operate

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// Stdio is the file name that stands for standard input or output.
const Stdio = "-"

// writeFile has write fill a private file, which takes the name only once it is
// whole and synced. So a failure leaves an earlier file of that name as it was.
func writeFile(path string, write func(io.Writer) error) error {
	if path == Stdio {
		return write(os.Stdout)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() { // such as /dev/stdout
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(write(f), f.Close())
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	defer dir.Close()
	f, err := os.CreateTemp(dir.Name(), ".zraft-partial-*")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(f.Name())
	if err := errors.Join(write(f), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return dir.Sync()
}

func readFile(path string) ([]byte, error) {
	if path == Stdio {
		return io.ReadAll(os.Stdin)
	}
	return os.ReadFile(path)
}
