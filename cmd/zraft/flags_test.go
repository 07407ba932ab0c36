package main

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestEveryFlagOfServeIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, command := range newParser(new(commands)).Model.Children {
		for _, flag := range command.Flags {
			if command.Name != "serve" || flag.Hidden {
				continue
			}
			row := regexp.MustCompile("(?m)^\\|.*`--"+flag.Name+"`.*$").FindAllString(string(page), -1)
			if text := strings.Join(row, ""); text == "" || flag.Default != "0" && !strings.Contains(text, flag.Default) {
				t.Errorf("no row has --%s and its default %q", flag.Name, flag.Default)
			}
		}
	}
}
