package main

import (
	"strings"
	"testing"
)

func TestEveryEditFitsOrIsRefused(t *testing.T) {
	toolchain, root, err := sources()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := writeOverlay(t.TempDir(), under(toolchain, runtimeEdits)); err != nil {
		t.Error(err)
	}
	for _, p := range plants {
		if _, err := writeOverlay(t.TempDir(), under(root, append(p.edits, productEdits...))); err != nil {
			t.Errorf("%s: %v", p.name, err)
		}
	}
	for _, old := range []string{"a line that Go has never had", "func "} {
		_, err := writeOverlay(t.TempDir(), under(toolchain, []edit{{"runtime/rand.go", old, ""}}))
		if err == nil || !strings.Contains(err.Error(), "does not fit") {
			t.Errorf("an edit of %q gives %v", old, err)
		}
	}
}
