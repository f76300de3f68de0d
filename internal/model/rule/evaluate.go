package rule

import (
	"errors"
	"strconv"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/interpreter"
	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Subject is the action of which a rule is evaluated.
type Subject interface {
	// Variable returns a variable's value, or nil if the action has none. It is called only once the rule needs the value,
	// so a body is not read for a rule that is decided by the path. JSON is returned as a gjson.Result.
	Variable(name string, r *Rule) (any, error)
}

// Readings is the value of a variable that an upstream could take in several ways. A rule matches if it is true for any of them.
type Readings []string

// Matches reports whether the rule is true of an action. If it returns an error, the action must be refused.
func (r *Rule) Matches(subject Subject) (bool, error) {
	run := &evaluation{rule: r, subject: subject}
	for {
		result, _, err := r.program.Eval(run)
		// CEL passes over an error where the rest decides the result. A variable that could not be read refuses the action all the same.
		if run.failure != nil {
			return false, run.failure
		}
		if _, tooCostly := errors.AsType[interpreter.EvalCancelledError](err); tooCostly {
			return false, r.undecided("it takes too much work").Try("send less, or the owner simplifies the rule")
		}
		if err != nil {
			// CEL's own message is left out, because it can quote the body, which must not reach the audit log.
			return false, r.undecided("a field that it reads is missing or has another type").
				Try("send that field, or the owner makes the rule test for it first, like: body != null && has(body.amount) && …")
		}
		matches, isBool := result.(types.Bool)
		if !isBool {
			return false, r.undecided("its result is not true or false").Try("the owner corrects the rule")
		}
		if bool(matches) || !run.nextReading() {
			return bool(matches), nil
		}
	}
}

func (r *Rule) undecided(why string) *fault.Error {
	return fault.Policy("the rule `%s` cannot be decided for this call, because %s", fault.Clip(r.Text, 300), why)
}

// evaluation gives CEL the variables of one action.
type evaluation struct {
	rule    *Rule
	subject Subject
	failure error
	// choices has the variables with several readings that the rule has read so far, in that order.
	choices []choice
}

type choice struct {
	variable string
	readings Readings
	taken    int
}

// nextReading moves on to the next combination of readings, and reports whether there is one.
func (e *evaluation) nextReading() bool {
	for len(e.choices) > 0 {
		last := &e.choices[len(e.choices)-1]
		if last.taken++; last.taken < len(last.readings) {
			return true
		}
		e.choices = e.choices[:len(e.choices)-1]
	}
	return false
}

// ResolveName implements interpreter.Activation.
func (e *evaluation) ResolveName(name string) (any, bool) {
	declared, known := variables()[name]
	if !known {
		return nil, false
	}
	for _, c := range e.choices {
		if c.variable == name {
			return c.readings[c.taken], true
		}
	}
	value, err := e.subject.Variable(name, e.rule)
	if err != nil {
		e.failure = err
		return types.WrapErr(err), true
	}
	switch value := value.(type) {
	case nil:
		return declared.empty, true
	case Readings:
		e.choices = append(e.choices, choice{variable: name, readings: value})
		return value[0], true
	}
	return jsonAdapter{}.NativeToValue(value), true
}

// Parent implements interpreter.Activation.
func (*evaluation) Parent() interpreter.Activation { return nil }

// jsonAdapter turns JSON into CEL's values one level at a time, so that a rule pays only for the fields that it reads.
type jsonAdapter struct{}

// rawJSON is the text of a field that no rule has read yet. It takes far less memory than a gjson.Result.
type rawJSON string

func (a jsonAdapter) NativeToValue(value any) ref.Val {
	json, isJSON := value.(gjson.Result)
	if raw, isRaw := value.(rawJSON); isRaw {
		json, isJSON = gjson.Parse(string(raw)), true
	}
	switch {
	case !isJSON:
		return types.DefaultTypeAdapter.NativeToValue(value)
	case json.IsObject():
		members := map[string]any{}
		json.ForEach(func(name, member gjson.Result) bool {
			members[name.Str] = rawJSON(member.Raw)
			return true
		})
		return types.NewStringInterfaceMap(a, members)
	case json.IsArray():
		return types.NewDynamicList(a, json.Array())
	case json.Type == gjson.Number:
		if whole, err := strconv.ParseInt(json.Raw, 10, 64); err == nil {
			return types.Int(whole)
		}
		return types.Double(json.Num)
	case json.Type == gjson.String:
		return types.String(json.Str)
	case json.IsBool():
		return types.Bool(json.Bool())
	}
	return types.NullValue
}
