// Package meter says what a model call can cost before it is sent, and reads what it did cost as its answer streams past.
package meter

import (
	"cmp"
	"mime"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// format is the way in which one family of APIs takes requests and reports usage.
type format struct {
	// free lists the ends of paths that are not billed.
	free []string
	// inspect reads what a request allows the model to read and write.
	inspect func(r *Request, root object)
	// usage adds a reported usage object to what was reported before.
	usage func(u *Usage, reported gjson.Result)
	// final says whether the usage that was just read is the last.
	final func(m *Meter) bool
}

var formats = map[string]*format{
	"openai-chat":        {inspect: inspectChat, usage: openAIUsage, final: allFinished},
	"openai-responses":   {free: []string{"/responses/input_tokens", "/cancel"}, inspect: inspectResponses, usage: openAIUsage, final: always},
	"openai-embeddings":  {inspect: inspectEmbeddings, usage: openAIUsage, final: always},
	"anthropic-messages": {free: []string{"/messages/count_tokens"}, inspect: inspectMessages, usage: anthropicUsage, final: outsideMessageStart},
	"gemini-generate":    {free: []string{":countTokens"}, inspect: inspectGenerate, usage: geminiUsage, final: allFinished},
	"gemini-embed":       {inspect: inspectGeminiEmbed, usage: geminiUsage, final: always},
}

// Counts reports whether a meter is one of the token formats.
func Counts(format string) bool { return formats[format] != nil }

// Billed reports whether a POST to a path of a token format runs a model.
func Billed(format, path string) bool {
	return strings.ContainsAny(path, "%;") || !slices.ContainsFunc(formats[format].free, func(end string) bool { return strings.HasSuffix(path, end) })
}

// Allowances for input that a request's bytes do not show.
const (
	// toolTokens covers the instructions that a provider adds for tools.
	toolTokens = 1024
	// imageTokens is above the most that any provider counts for one image.
	imageTokens = 50_000
)

// Request is what a call allows a model to read and write.
type Request struct {
	Call
	// Models lists the models that may run. The first is the one that the provider tries first.
	Models []string
	Stream bool
	// Unbounded names what makes the cost unknowable, if anything does.
	Unbounded string
	// Deferred is set if the work is done, and reported, only after the answer.
	Deferred bool
	// HidesUsage is set if Rewrite asks for the stream's usage event, which the caller did not ask for and must not get.
	HidesUsage bool

	// input is the most tokens that the request's own bytes can be, since no token is shorter than a byte.
	// referenced is set if the request also refers to input that it does not contain, such as a file or an earlier response.
	input      int64
	referenced bool
	// batched is set if the input is many texts, so the model's context does not bound it.
	batched bool
	// writesCache and writesLongCache are set if the input may be billed at those rates.
	writesCache, writesLongCache bool

	// If capped is set, output is the caller's output cap. Otherwise capField names the field in which a cap can be added, if there is one.
	output   int64
	capped   bool
	capField string
	// alsoCap is another field that must repeat the caller's cap, for a provider that may not know the field that the caller used.
	alsoCap string
	// reasonsFreely is set if the cap leaves out the model's reasoning.
	reasonsFreely bool
	// choices is the number of answers that the request asks for. extraOutput counts the tokens that each may be billed beyond its cap.
	choices, extraOutput int64
	// everyModel is set if each of the Models may be billed, not just one.
	everyModel bool
	// percent is the tier's price as a share of the standard one.
	percent int64
}

// Inspect reads a call in one of the token formats. It refuses a call that the upstream might read in another way.
func Inspect(c Call) (*Request, error) {
	if _, params, _ := mime.ParseMediaType(c.ContentType); !plainCharset(params) {
		return nil, errNotJSON
	}
	d := &document{camel: strings.HasPrefix(c.Format, "gemini")}
	r := &Request{Call: c, input: int64(len(c.Body)), choices: 1, percent: 100}
	root := d.root(c.Body)
	r.reasonsFreely = c.Provider == "xai" && root.get("reasoning_effort").Str != "none"
	// Getting the field refuses a body that spells its name in another way.
	root.get("model")
	model := FirstModel(c)
	root.each("models", func(fallback gjson.Result) { r.Models = append(r.Models, fallback.String()) })
	if model != "" {
		r.Models = slices.Insert(r.Models, 0, model)
	}
	formats[c.Format].inspect(r, root)
	if trimsAnswer(c) {
		d.fail(fault.Policy("a field mask or another answer format would hide the usage from the budget").Try("leave out fields, alt and X-Goog-FieldMask"))
	}
	switch {
	case d.err != nil:
		return nil, d.err
	case len(r.Models) == 0 || len(r.Models) > 32:
		return nil, fault.Policy("the call names no model, or more than 32, so it has no price").Try("name the model in the request")
	}
	return r, nil
}

func (r *Request) unbounded(what string) { r.Unbounded = cmp.Or(r.Unbounded, fault.Clip(what, 60)) }

func (r *Request) capAt(tokens int64, given bool) {
	r.output, r.capped = max(r.output, tokens), r.capped || given
}

// tiers gives each service tier's price in percent of the standard one.
var tiers = map[string]int64{"": 100, "auto": 100, "default": 100, "standard": 100, "standard_only": 100, "on_demand": 100, "flex": 50, "priority": 200, "fast": 200}

// tier applies the service tier that a request asks for. A cheaper tier does not lower the worst case, because the provider may serve the call at the standard tier after all.
func (r *Request) tier(name string) {
	percent, known := tiers[strings.TrimPrefix(strings.ToLower(name), "service_tier_")]
	r.percent = r.percent * max(percent, 100) / 100
	if !known {
		r.unbounded("the service tier " + name)
	}
}

// textOnly marks a request for any output but text as unbounded, because the table has no rates for other kinds.
func (r *Request) textOnly(o object, field string) {
	o.each(field, func(kind gjson.Result) {
		if !strings.EqualFold(kind.Str, "text") {
			r.unbounded("output other than text")
		}
	})
}

// tools reads a request's tools. The kinds that the caller runs cost only their description.
// Any other kind runs at the provider for as long as the model likes, which makes the request unbounded.
func (r *Request) tools(root object, callerRuns ...string) {
	root.objects("tools", func(tool object) {
		kind := tool.get("type").String()
		if kind != "" && kind != "function" && kind != "custom" {
			r.input += toolTokens
			local := kind == "tool_search" && tool.get("execution").Str == "client" || kind == "shell" && tool.in("environment").get("type").Str == "local"
			if !local && !slices.ContainsFunc(callerRuns, func(start string) bool { return strings.HasPrefix(kind, start) }) {
				r.unbounded("the provider-side tool " + kind)
			}
		}
	})
	if root.first("tools", "functions") != "" {
		r.input += toolTokens
	}
}

// spelledOut lists the kinds of part whose every token is in the request.
var spelledOut = []string{
	"message", "text", "input_text", "output_text", "summary_text", "reasoning_text", "refusal", "thinking", "redacted_thinking",
	"tool_use", "tool_result", "function_call", "function_call_output", "custom_tool_call", "custom_tool_call_output",
	"local_shell_call", "local_shell_call_output", "apply_patch_call", "apply_patch_call_output", "tool_reference",
}

// parts reads the messages and content parts of OpenAI's and Anthropic's formats. Any kind that it does not know counts as referenced.
func (r *Request) parts(o object, field string, depth int) {
	o.objects(field, func(part object) {
		r.cacheControl(part)
		kind := part.get("type").String()
		inline := cmp.Or(part.get("image_url").Str, part.in("image_url").get("url").Str)
		if source := part.in("source"); source.get("type").Str == "base64" && inline == "" {
			inline = source.get("data").Str
		} else if !strings.HasPrefix(inline, "data:") || source.fields != nil {
			inline = ""
		}
		switch {
		case slices.Contains([]string{"image", "image_url", "input_image"}, kind) && inline != "" && part.first("file_id") == "":
			r.image(inline)
		case kind == "additional_tools":
			r.tools(part, responsesTools...)
		case kind == "reasoning" && part.first("encrypted_content") != "":
		case depth < 4 && part.first("audio") == "" && (kind == "" && part.first("role") != "" || slices.Contains(spelledOut, kind)):
			r.parts(part, "content", depth+1)
			r.parts(part, "output", depth+1)
		default:
			r.referenced = true
		}
	})
}

// image counts an inline image as an image, and not as the text of its base64.
func (r *Request) image(data string) { r.input += imageTokens - int64(len(data)) }

func (r *Request) cacheControl(o object) {
	if control := o.in("cache_control"); control.fields != nil {
		ttl := control.get("ttl").String()
		r.writesCache, r.writesLongCache = true, r.writesLongCache || ttl != "" && ttl != "5m"
	}
}

// Rewrite returns the body with the output cap that a Quote chose, if any, and with a request for usage. All other bytes stay.
func (r *Request) Rewrite(addedCap int64) []byte {
	body := r.Body
	// Setting a field cannot fail, because Inspect has checked the objects on its path.
	set := func(field string, value any) { body, _ = sjson.SetBytes(body, field, value) }
	if addedCap > 0 {
		set(r.capField, addedCap)
	}
	if r.alsoCap != "" {
		set(r.alsoCap, r.output)
	}
	if r.HidesUsage {
		set("stream_options.include_usage", true)
	}
	return body
}

// settable returns an object in which Rewrite may have to set a field. It refuses a request that has something else in that place.
func settable(root object, parent string) object {
	if v := root.get(parent); v.Exists() && !v.IsObject() {
		root.d.fail(fault.Invalid("%s must be an object", parent).Try("send it as one, or leave it out"))
	}
	return root.in(parent)
}
