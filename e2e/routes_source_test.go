package e2e

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The front serves these two itself, before the mux.
const passthroughRoute, tunnelRoute = "/v/{credential}/{path...}", "CONNECT {host}"

var routeLiteral = regexp.MustCompile(`^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS) /\S*$`)

// allRoutes returns every route's pattern, sorted, as the source of internal/api registers it. One with no method takes all.
func allRoutes(t *testing.T) []string {
	t.Helper()
	s := routeSource{t: t, routes: map[string]bool{passthroughRoute: true, tunnelRoute: true}, constants: map[string]ast.Expr{}}
	var declarations []ast.Decl
	for _, name := range append(must(filepath.Glob("../internal/api/*.go")), must(filepath.Glob("../internal/api/*/*.go"))...) {
		if !strings.HasSuffix(name, "_test.go") {
			declarations = append(declarations, must(parser.ParseFile(token.NewFileSet(), name, nil, parser.SkipObjectResolution)).Decls...)
		}
	}
	for _, d := range declarations {
		if group, ok := d.(*ast.GenDecl); ok && group.Tok == token.CONST {
			for _, spec := range group.Specs {
				for i, value := range spec.(*ast.ValueSpec).Values {
					s.constants[spec.(*ast.ValueSpec).Names[i].Name] = value
				}
			}
		}
	}
	for _, d := range declarations {
		// These three register what their callers name.
		if f, ok := d.(*ast.FuncDecl); ok && !slices.Contains([]string{"add", "public", "HandleForApps"}, f.Name.Name) {
			s.read(f)
		}
	}
	return slices.Sorted(maps.Keys(s.routes))
}

type routeSource struct {
	t         *testing.T
	routes    map[string]bool
	constants map[string]ast.Expr
}

// text evaluates a pattern, and fails the test if it cannot, so that no route goes unseen.
func (s routeSource) text(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.BasicLit:
		return must(strconv.Unquote(e.Value))
	case *ast.BinaryExpr:
		return s.text(e.X) + s.text(e.Y)
	case *ast.Ident:
		if value := s.constants[e.Name]; value != nil {
			return s.text(value)
		}
	}
	known := map[string]string{"p.path()": "/login/{provider}", "p.callback()": "/login/{provider}/callback"}[types.ExprString(e)]
	if known == "" {
		s.t.Fatalf("cannot tell which route %s is; teach allRoutes", types.ExprString(e))
	}
	return known
}

// patterns returns what an argument stands for. The variable pattern runs over the function's table of routes.
func (s routeSource) patterns(f *ast.FuncDecl, argument ast.Expr) (all []string) {
	if types.ExprString(argument) != "pattern" {
		return []string{s.text(argument)}
	}
	for n := range ast.Preorder(f) {
		if literal, ok := n.(*ast.BasicLit); ok && literal.Kind == token.STRING && routeLiteral.MatchString(s.text(literal)) {
			all = append(all, s.text(literal))
		}
	}
	if all == nil {
		s.t.Fatalf("cannot find the routes of %s; teach allRoutes", f.Name)
	}
	return all
}

func (s routeSource) read(f *ast.FuncDecl) {
	for n := range ast.Preorder(f) {
		call, ok := n.(*ast.CallExpr)
		if !ok {
			continue
		}
		switch name := types.ExprString(call.Fun); {
		case strings.HasSuffix(name, ".Handle"), strings.HasSuffix(name, ".HandleFunc"), name == "limited":
			for _, pattern := range s.patterns(f, call.Args[0]) {
				s.routes[pattern] = true
			}
		case name == "wire.HandleForApps":
			for _, pattern := range s.patterns(f, call.Args[1]) {
				s.routes[pattern], s.routes["OPTIONS "+strings.Fields(pattern)[1]] = true, true
			}
		case name == "c.public":
			s.routes["GET /"+s.text(call.Args[1])], s.routes["POST /"+s.text(call.Args[1])] = true, true
		case name == "c.add":
			path := s.text(call.Args[1])
			if s.routes["GET "+path] = true; types.ExprString(call.Args[3]) != "nil" {
				for _, action := range call.Args[3].(*ast.CompositeLit).Elts {
					s.routes["POST "+path+"/"+s.text(action.(*ast.KeyValueExpr).Key)] = true
				}
			}
		}
	}
}
