// Package rule compiles and evaluates the rules of grants and credentials. A rule is an expression in CEL that is true or false of an action.
package rule

import (
	"slices"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

const (
	// MaxBytes bounds a rule's text.
	MaxBytes = 4 << 10
	// maxCost bounds the work of one evaluation, in CEL's own units: about one for each step, and one for ten bytes of text that is searched.
	maxCost = 1_000_000
)

// variable is one that rules can read. Its empty value is what it has for an action of a protocol that does not know it.
type variable struct {
	kind  *cel.Type
	empty any
}

var variables = sync.OnceValue(func() map[string]variable {
	text, texts := variable{cel.StringType, ""}, variable{cel.ListType(cel.StringType), []string{}}
	return map[string]variable{
		"capability": text, "protocol": text, "method": text, "host": text, "path": text,
		"query":        {cel.MapType(cel.StringType, cel.StringType), map[string]string{}},
		"body":         {cel.DynType, types.NullValue},
		"writes":       {cel.BoolType, true},
		"graphql.type": text, "graphql.fields": texts,
		"git.repo": text, "git.refs": texts,
		"sql.text": text, "sql.verb": text,
		"redis.command": text, "redis.keys": texts,
		"ssh.command": text,
		"tool.name":   text, "tool.args": {cel.DynType, map[string]any{}},
	}
})

// environment is made when the first rule is compiled, so that a broker without rules never pays for it.
var environment = sync.OnceValues(func() (*cel.Env, error) {
	options := []cel.EnvOption{cel.CrossTypeNumericComparisons(true), cel.OptionalTypes()}
	for name, v := range variables() {
		options = append(options, cel.Variable(name, v.kind))
	}
	return cel.NewEnv(options...)
})

// Rule is a compiled rule. Any number of actions may use it at once.
type Rule struct {
	Text string
	// Words lists the names of fields and the literal texts in the rule. A protocol uses them to see through
	// the other spellings of those words that an upstream may accept.
	Words []string

	program cel.Program
	reads   []string
}

var compiled = store.NewCache[string, *Rule](4096)

// Compile returns the rule with the given text. It is compiled only the first time.
func Compile(text string) (*Rule, error) {
	if len(text) > MaxBytes {
		return nil, fault.Invalid("a rule is longer than %d KiB", MaxBytes>>10).Try("split it into several")
	}
	return compiled.Get(text, func() (*Rule, error) { return compile(text) })
}

func compile(text string) (*Rule, error) {
	const example = `a rule is CEL, such as: method == "DELETE" || path.startsWith("/v1/admin")`
	env, err := environment()
	if err != nil {
		return nil, err
	}
	checked, issues := env.Compile(text)
	if issues.Err() != nil {
		first := issues.Errors()[0]
		return nil, fault.Invalid("the rule `%s` does not compile: at column %d, %s", fault.Clip(text, 200), first.Location.Column()+1, fault.Clip(first.Message, 300)).Try(example)
	}
	if result := checked.OutputType(); !result.IsExactType(cel.BoolType) && !result.IsExactType(cel.DynType) {
		return nil, fault.Invalid("the rule `%s` gives a %s, and not true or false", fault.Clip(text, 200), result).Try(example)
	}
	r := &Rule{Text: text}
	if r.program, err = env.Program(checked, cel.CostLimit(maxCost), cel.EvalOptions(cel.OptOptimize)); err != nil {
		return nil, fault.Invalid("the rule `%s` does not compile: %s", fault.Clip(text, 200), fault.Clip(err.Error(), 300)).Try(example)
	}
	ast.PreOrderVisit(checked.NativeRep().Expr(), ast.NewExprVisitor(r.note))
	return r, nil
}

// note collects the variables and the words in one part of the rule.
func (r *Rule) note(e ast.Expr) {
	add := func(list *[]string, word string) {
		if word != "" && !slices.Contains(*list, word) {
			*list = append(*list, word)
		}
	}
	switch e.Kind() {
	case ast.IdentKind:
		add(&r.reads, strings.TrimPrefix(e.AsIdent(), "."))
	case ast.SelectKind:
		add(&r.Words, e.AsSelect().FieldName())
	case ast.LiteralKind:
		if text, ok := e.AsLiteral().(types.String); ok {
			add(&r.Words, string(text))
		}
	default:
	}
}

// Reads reports whether the rule mentions a variable.
func (r *Rule) Reads(variable string) bool { return slices.Contains(r.reads, variable) }
