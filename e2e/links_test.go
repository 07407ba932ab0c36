package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	codeBlock  = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpan   = regexp.MustCompile("`[^`]*`")
	inlineLink = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)`)
	heading    = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	notInSlug  = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns the names that GitHub gives to a page's headings.
func anchors(page string) (names []string) {
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(codeBlock.ReplaceAllString(page, ""), -1) {
		title := inlineLink.ReplaceAllString(strings.TrimSpace(match[1]), "")
		name := strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(title), ""), " ", "-")
		if seen[name]++; seen[name] > 1 {
			name = fmt.Sprint(name, "-", seen[name]-1)
		}
		names = append(names, name)
	}
	return names
}

// resolves reports whether a relative link on a page leads to a file, and to a heading if it names one.
func resolves(root fs.FS, page, link string) bool {
	file, anchor, _ := strings.Cut(link, "#")
	if file != "" {
		page = path.Join(path.Dir(page), file)
	}
	if anchor == "" {
		_, err := fs.Stat(root, page)
		return err == nil
	}
	text, err := fs.ReadFile(root, page)
	return err == nil && slices.Contains(anchors(string(text)), anchor)
}

// deadLinks returns the relative links in the manual that lead nowhere, each after its page.
func deadLinks(t *testing.T, root fs.FS) (dead []string) {
	t.Helper()
	pages, err := fs.Glob(root, "docs/*.md")
	must(t, err)
	for _, page := range append(pages, "README.md", "CONTRIBUTING.md") {
		text, err := fs.ReadFile(root, page)
		must(t, err)
		prose := codeSpan.ReplaceAllString(codeBlock.ReplaceAllString(string(text), ""), "")
		for _, match := range inlineLink.FindAllStringSubmatch(prose, -1) {
			if link := match[1]; !strings.Contains(link, ":") && !resolves(root, page, link) {
				dead = append(dead, page+": "+link)
			}
		}
	}
	return dead
}

func TestLinksResolveInTheRepository(t *testing.T) {
	for _, link := range deadLinks(t, os.DirFS("..")) {
		t.Error("a dead link in", link)
	}
}

func TestLinksResolveInTheArchive(t *testing.T) {
	need(t, "make", "--version")
	archive := t.TempDir()
	if output, err := exec.Command("make", "-C", "..", "dist-files", "DEST="+archive).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for _, link := range deadLinks(t, os.DirFS(archive)) {
		t.Error("a dead link in", link)
	}
}

func TestLinksThatLeadNowhereAreFound(t *testing.T) {
	equal(t, deadLinks(t, fstest.MapFS{
		"README.md":       {Data: []byte("[a](docs/a.md#the-zraft-dev-command) [b](docs/a.md#a-comment) [c](https://example.com) `t[1](x)`")},
		"CONTRIBUTING.md": {Data: []byte("# Tests\n## Tests\n[a](#tests-1) [b](#tests-2) ![c](c.png)")},
		"docs/a.md":       {Data: []byte("## The `zraft dev` command\n```sh\n# a comment\n```\n[`a`](../README.md) [b](../../README.md)")},
	}), []string{"docs/a.md: ../../README.md", "README.md: docs/a.md#a-comment", "CONTRIBUTING.md: #tests-2", "CONTRIBUTING.md: c.png"})
}
