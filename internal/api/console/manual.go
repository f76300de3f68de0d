package console

import (
	"bytes"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/parser"
	"github.com/yuin/goldmark/text"

	"github.com/keyvalet/keyvalet"
	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const manualFiles = "/docs/files/"

type chapter struct {
	link
	Body template.HTML
}

// chapters are rendered from Markdown on first use.
var chapters = sync.OnceValues(func() (all []chapter, err error) {
	names, _ := fs.Glob(keyvalet.Manual, "docs/*.md")
	for _, name := range append([]string{"README.md"}, names...) {
		ch, err := readChapter(name)
		if err != nil {
			return nil, err
		}
		all = append(all, ch)
	}
	return all, nil
})

func readChapter(name string) (chapter, error) {
	source, err := keyvalet.Manual.ReadFile(name)
	if err != nil {
		return chapter{}, err
	}
	markdown := goldmark.New(goldmark.WithParserOptions(parser.WithAutoHeadingID()),
		goldmark.WithExtensions(extension.NewTable(extension.WithTableCellAlignMethod(extension.TableCellAlignAttribute)))) // The content security policy allows no inline style.
	doc := markdown.Parser().Parse(text.NewReader(source))
	_ = ast.Walk(doc, func(n ast.Node, _ bool) (ast.WalkStatus, error) {
		switch n := n.(type) {
		case *ast.Link:
			n.Destination = relink(name, n.Destination)
		case *ast.Image:
			n.Destination = relink(name, n.Destination)
		}
		return ast.WalkContinue, nil
	})
	var body bytes.Buffer
	err = markdown.Renderer().Render(&body, source, doc)
	title, _, _ := strings.Cut(string(source), "\n")
	return chapter{link{strings.ReplaceAll(strings.TrimPrefix(title, "# "), "`", ""), manualPath(name)}, template.HTML(body.String())}, err //nolint:gosec // our own text, and goldmark drops raw HTML
}

// relink turns a relative link in the file from into the address at which its target is served.
func relink(from string, target []byte) []byte {
	u, err := url.Parse(string(target))
	if err != nil || u.IsAbs() || u.Path == "" || path.IsAbs(u.Path) {
		return target
	}
	u.Path = manualPath(path.Join(path.Dir(from), u.Path))
	return []byte(u.String())
}

func manualPath(file string) string {
	if file == "README.md" {
		return "/docs"
	}
	if name, ok := strings.CutSuffix(file, ".md"); ok && path.Dir(file) == "docs" {
		return "/" + name
	}
	return manualFiles + file
}

func (c *Console) mountManual(t route.Table) {
	addOpenPage(t, "/docs", "The manual", c.serveChapter)
	addOpenPage(t, "/docs/{$}", "The manual", c.serveChapter)
	addOpenPage(t, "/docs/{name}", "A page of the manual", c.serveChapter)
	t.Add(route.Route{Pattern: "GET " + manualFiles, Summary: "A file that the manual links to", Out: route.OK(route.AnyBody), Handler: serveManualFile})
}

func (c *Console) serveChapter(w http.ResponseWriter, r *http.Request) {
	all, err := chapters()
	if err != nil {
		fail(w, c.publicFrame(""), err)
		return
	}
	for _, ch := range all {
		if ch.Path == strings.TrimSuffix(path.Clean(r.URL.Path), ".md") {
			f := c.publicFrame(ch.Name)
			f.Section, f.Data = "/docs", map[string]any{"Chapters": all, "Open": ch}
			render(w, http.StatusOK, "manual", f)
			return
		}
	}
	fail(w, c.publicFrame(""), fault.New(fault.NotFound, "the manual has no such page").Try("its contents are at /docs"))
}

// serveManualFile shows a folder's listing, a picture, or any other file as its source.
func serveManualFile(w http.ResponseWriter, r *http.Request) {
	name := path.Clean(strings.TrimPrefix(r.URL.Path, manualFiles))
	content, err := keyvalet.Manual.ReadFile(name)
	if err != nil || path.Ext(name) == ".png" {
		http.ServeFileFS(w, r, keyvalet.Manual, name)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = w.Write(content) //nolint:gosec // our own file, as plain text
}
