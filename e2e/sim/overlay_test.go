package main

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestEveryEditFitsTheToolchainOrIsRefused(t *testing.T) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		t.Fatal(err)
	}
	source := filepath.Join(strings.TrimSpace(string(root)), "src")
	if _, err := writeOverlay(source, t.TempDir(), edits); err != nil {
		t.Error(err)
	}
	for _, old := range []string{"a line that Go has never had", "func "} {
		if _, err := writeOverlay(source, t.TempDir(), []edit{{"runtime/rand.go", old, ""}}); err == nil || !strings.Contains(err.Error(), "does not fit") {
			t.Errorf("an edit of %q gives %v", old, err)
		}
	}
}
