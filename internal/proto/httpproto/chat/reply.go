package chat

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"time"
)

// These bound the parts of one answer.
const (
	maxChoices = 128
	maxCalls   = 1024
)

// reply writes an answer in OpenAI's form: each piece at once if it streams, or else all of it on close.
type reply struct {
	to                io.Writer
	id, model         string
	created           int64
	stream, withUsage bool

	choices []*choice
	usage   object
	// keptBytes counts the bytes that are kept in memory until close writes them.
	keptBytes int
	// ended is set by the provider's last event, and err by the first failure.
	ended bool
	err   error
}

type choice struct {
	index            int
	begun            bool
	content, refusal strings.Builder
	calls            []*call
	finish           string
}

type call struct {
	// place is the provider's number for the tool call, and index is its number in OpenAI's form.
	place        int64
	index        int
	fields       object
	name         string
	arguments    strings.Builder
	hasArguments bool
}

func newReply(to io.Writer, model string, stream, withUsage bool) *reply {
	return &reply{to: to, id: "chatcmpl-" + rand.Text(), model: model, created: time.Now().Unix(), stream: stream, withUsage: withUsage}
}

func (r *reply) choice(index int64) *choice {
	if index < 0 || index >= maxChoices {
		r.err, index = errUnreadable, 0
	}
	for len(r.choices) <= int(index) {
		r.choices = append(r.choices, &choice{index: len(r.choices)})
	}
	return r.choices[index]
}

func (r *reply) write(choices []object, usage object) {
	out := object{"id": r.id, "object": "chat.completion", "created": r.created, "model": r.model, "choices": choices}
	if usage != nil {
		out["usage"] = usage
	}
	if r.stream {
		out["object"] = "chat.completion.chunk"
	}
	// Strings and numbers always encode.
	text, _ := json.Marshal(out)
	if r.stream {
		text = slices.Concat([]byte("data: "), text, []byte("\n\n"))
	}
	r.send(text)
}

func (r *reply) send(text []byte) {
	if r.err == nil {
		_, r.err = r.to.Write(text)
	}
}

func (r *reply) chunk(c *choice, delta object, finish any) {
	if !c.begun {
		c.begun, delta["role"] = true, "assistant"
	}
	r.write([]object{{"index": c.index, "delta": delta, "finish_reason": finish}}, nil)
}

func (r *reply) count(bytes int) {
	if r.keptBytes += bytes; r.keptBytes > maxKeptBytes {
		r.err = errTooLong
	}
}

// add sends the delta if the reply streams. Otherwise it keeps the text for close to write.
func (r *reply) add(c *choice, kept *strings.Builder, text string, delta object) {
	switch {
	case text == "":
	case r.stream:
		r.chunk(c, delta, nil)
	default:
		r.count(len(text))
		kept.WriteString(text)
	}
}

func (r *reply) say(c *choice, text string) { r.add(c, &c.content, text, object{"content": text}) }

func (r *reply) decline(c *choice, text string) { r.add(c, &c.refusal, text, object{"refusal": text}) }

// beginCall starts a tool call. The signature is Gemini's, which wants it back with the call's result.
func (r *reply) beginCall(c *choice, place int64, id, name, signature string) *call {
	// The strings are copied, because as parts of their event they would keep all of it in memory.
	id, name, signature = strings.Clone(id), strings.Clone(name), strings.Clone(signature)
	k := &call{place: place, index: len(c.calls), name: name, fields: object{"id": cmp.Or(id, "call_"+rand.Text()), "type": "function"}}
	if signature != "" {
		k.fields["extra_content"] = object{"google": object{"thought_signature": signature}}
	}
	r.count(len(id) + len(name) + len(signature))
	if len(c.calls) >= maxCalls {
		r.err = errTooLong
		return k
	}
	c.calls = append(c.calls, k)
	if r.stream {
		k.fields["index"], k.fields["function"] = k.index, object{"name": name, "arguments": ""}
		r.chunk(c, object{"tool_calls": []object{k.fields}}, nil)
	}
	return k
}

// callAt returns the tool call with the provider's number place, or nil.
func (c *choice) callAt(place int64) *call {
	if i := slices.IndexFunc(c.calls, func(k *call) bool { return k.place == place }); i >= 0 {
		return c.calls[i]
	}
	return nil
}

func (r *reply) addArguments(c *choice, k *call, text string) {
	if k != nil && text != "" {
		k.hasArguments = true
		r.add(c, &k.arguments, text, object{"tool_calls": []object{{"index": k.index, "function": object{"arguments": text}}}})
	}
}

// endCall gives a call its whole arguments, unless they came in pieces.
func (r *reply) endCall(c *choice, k *call, whole string) {
	if k != nil && !k.hasArguments {
		r.addArguments(c, k, cmp.Or(whole, "{}"))
	}
}

func (r *reply) finish(c *choice, reason string) {
	if c.finish != "" {
		return
	}
	c.finish = reason
	if reason == "stop" && len(c.calls) > 0 {
		c.finish = "tool_calls"
	}
	if r.stream {
		r.chunk(c, object{}, c.finish)
	}
}

// used notes the tokens. The input includes what is cached, and the output the reasoning.
func (r *reply) used(input, cached, output, reasoning int64) {
	r.usage = object{
		"prompt_tokens": input, "completion_tokens": output, "total_tokens": input + output,
		"prompt_tokens_details": object{"cached_tokens": cached}, "completion_tokens_details": object{"reasoning_tokens": reasoning},
	}
}

// close ends the answer. One that was cut off is an error, and never passes for a finished one.
func (r *reply) close() error {
	if len(r.choices) == 0 || slices.ContainsFunc(r.choices, func(c *choice) bool { return c.finish == "" }) {
		return errCutShort
	}
	choices := []object{}
	if r.stream {
		if r.withUsage && r.usage != nil {
			r.write(choices, r.usage)
		}
		r.send([]byte("data: [DONE]\n\n"))
		return r.err
	}
	for _, c := range r.choices {
		choices = append(choices, object{"index": c.index, "message": c.message(), "finish_reason": c.finish})
	}
	r.write(choices, r.usage)
	return r.err
}

func (c *choice) message() object {
	m := object{"role": "assistant", "content": c.content.String()}
	set(m, "refusal", c.refusal.String())
	var calls []object
	for _, k := range c.calls {
		k.fields["function"] = object{"name": k.name, "arguments": k.arguments.String()}
		calls = append(calls, k.fields)
	}
	if calls != nil {
		m["tool_calls"] = calls
	}
	if c.content.Len() == 0 && len(m) > 2 {
		m["content"] = nil
	}
	return m
}
