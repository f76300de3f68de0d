package meter

import (
	"bytes"
	"flag"
	"io"
	"os"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

func TestMain(m *testing.M) {
	_, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "3000")
	os.Exit(m.Run())
}

const (
	chat, responses, embeddings = "openai-chat", "openai-responses", "openai-embeddings"
	messages, generate          = "anthropic-messages", "gemini-generate"
	// micro is the unit of every cost below.
	micro = money.Dollar / 1e6
)

// perToken takes micro-dollars for one token.
func perToken(in, out, read, write, long money.Amount) price.Rates {
	const d = money.Dollar
	return price.Rates{Input: in * d, Output: out * d, CacheRead: new(read * d), CacheWrite: new(write * d), CacheWrite1h: new(long * d)}
}

var table = price.Models{
	"m": {
		Model: "m", Rates: perToken(20, 100, 2, 25, 40), MaxInputTokens: 400_000, MaxOutputTokens: 8000,
		Above: &price.Tier{InputTokens: 200_000, Rates: perToken(40, 200, 4, 50, 80)},
	},
	"dear":    {Model: "dear", Rates: perToken(200, 1000, 20, 250, 400), MaxInputTokens: 100_000},
	"unsized": {Model: "unsized", Rates: perToken(20, 100, 2, 25, 40)},
}

func sse(events ...string) string { return "data: " + strings.Join(events, "\n\ndata: ") + "\n\n" }

const (
	chatDelta      = `{"id":"chatcmpl-B9MHDbslfkBeAs8l4bebGdFOJ6PeG","object":"chat.completion.chunk","created":1741570283,"model":"m","service_tier":"default","system_fingerprint":"fp_fc9f1d7035","choices":[{"index":0,"delta":{"content":" hello"},"logprobs":null,"finish_reason":null}],"usage":null,"obfuscation":"x7Qa"}`
	chatStop       = `{"choices":[{"delta":{},"finish_reason":"stop"}],"usage":null}`
	chatCounts     = `"usage":{"prompt_tokens":100,"completion_tokens":10,"total_tokens":110`
	chatUsage      = `{"choices":[],` + chatCounts + `}}`
	chatAnswer     = `{"choices":[{"message":{"content":"hi"},"finish_reason":"stop"}],`
	responseCounts = `"usage":{"input_tokens":100,"output_tokens":10,"total_tokens":110,"input_tokens_details":{"cached_tokens":40,"cache_write_tokens":20},"output_tokens_details":{"reasoning_tokens":4}}`
	messageCounts  = `"usage":{"input_tokens":100,"output_tokens":10`
	messageCache   = `"cache_read_input_tokens":50,"cache_creation_input_tokens":30`
	messageSplit   = `"cache_creation":{"ephemeral_5m_input_tokens":20,"ephemeral_1h_input_tokens":10}`
	messageStart   = `{"type":"message_start","message":{"model":"m","usage":{"input_tokens":100,"output_tokens":1,` + messageCache + `,` + messageSplit + `}}}`
	messageDelta   = `{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":" hello"}}`
	geminiDelta    = `{"candidates": [{"content": {"parts": [{"text": " hello"}],"role": "model"},"index": 0}],"usageMetadata": {"promptTokenCount": 100,"candidatesTokenCount": 2,"totalTokenCount": 102,"promptTokensDetails": [{"modality": "TEXT","tokenCount": 100}]},"modelVersion": "m","responseId": "mF3xaNuKBvGZ1MkP"}`
	geminiLast     = `{"candidates":[{"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":100,"cachedContentTokenCount":40,"toolUsePromptTokenCount":5,"candidatesTokenCount":10,"thoughtsTokenCount":7,"totalTokenCount":122}}`
	decoy          = `"usage":{"prompt_tokens":9,"input_tokens":9,"output_tokens":9},"usageMetadata":{"promptTokenCount":9},"service_tier":"flex","type":"web_search_call"`
)

// counts is input, cached, cache write, output and reasoning.
type counts [5]int64

var answers = []struct {
	name, format, body string
	tokens             counts
	cost               money.Amount
}{
	{"chat", chat, chatAnswer + chatCounts + `}}`, counts{100, 0, 0, 10}, 3000},
	{"chat details", chat, chatAnswer + chatCounts + `,"prompt_tokens_details":{"cached_tokens":40,"cache_write_tokens":20},"completion_tokens_details":{"reasoning_tokens":4}}}`, counts{100, 40, 20, 10, 4}, 800 + 80 + 500 + 1000},
	{"chat stream", chat, sse(chatDelta, chatStop, chatUsage, "[DONE]"), counts{100, 0, 0, 10}, 3000},
	{"CRLF and comments", chat, strings.ReplaceAll(": \"{\n\n"+sse(chatStop, chatUsage)+": {"+decoy+"}\n\n", "\n", "\r\n"), counts{100, 0, 0, 10}, 3000},
	{"a broken event", chat, sse(`{"choices":[{"delta":{"content":"cu`, chatStop, chatUsage), counts{100, 0, 0, 10}, 3000},
	{"priority", chat, chatAnswer + chatCounts + `},"service_tier":"priority"}`, counts{100, 0, 0, 10}, 6000},
	{"flex", chat, chatAnswer + chatCounts + `},"service_tier":"flex"}`, counts{100, 0, 0, 10}, 1500},
	{"at the threshold", chat, chatAnswer + `"usage":{"prompt_tokens":200000,"completion_tokens":10}}`, counts{200_000, 0, 0, 10}, 4_001_000},
	{"long context", chat, chatAnswer + `"usage":{"prompt_tokens":200001,"completion_tokens":10,"prompt_tokens_details":{"cached_tokens":200000}}}`, counts{200_001, 200_000, 0, 10}, 40 + 800_000 + 2000},
	{"xAI reasoning", chat, chatAnswer + `"usage":{"prompt_tokens":100,"completion_tokens":10,"total_tokens":140,"completion_tokens_details":{"reasoning_tokens":30}}}`, counts{100, 0, 0, 40, 30}, 6000},
	{"xAI ticks", chat, chatAnswer + chatCounts + `,"cost_in_usd_ticks":770000}}`, counts{100, 0, 0, 10}, 77},
	{"OpenRouter", chat, ": OPENROUTER PROCESSING\n\n" + sse(chatStop, `{"choices":[{"delta":{}}],`+chatCounts+`,"cost":0.000123}}`), counts{100, 0, 0, 10}, 123},
	{"OpenRouter, own key", chat, chatAnswer + chatCounts + `,"cost":0.000123,"is_byok":true}}`, counts{100, 0, 0, 10}, 3000},
	{"DeepSeek", chat, chatAnswer + chatCounts + `,"prompt_cache_hit_tokens":60,"prompt_cache_miss_tokens":40}}`, counts{100, 60, 0, 10}, 800 + 120 + 1000},
	{"Groq", chat, sse(chatDelta, `{"choices":[{"finish_reason":"stop"}],"x_groq":{`+chatCounts+`}}}`), counts{100, 0, 0, 10}, 3000},
	{"Gemini as OpenAI", chat, sse(chatUsage, chatAnswer+`"usage":{"prompt_tokens":100,"completion_tokens":12,"total_tokens":120}}`), counts{100, 0, 0, 20}, 4000},
	{"embeddings", embeddings, `{"data":[{"embedding":[0.1,-2e-3]}],"usage":{"prompt_tokens":100,"total_tokens":100}}`, counts{100}, 2000},
	{"responses", responses, `{"output":[],` + responseCounts + `}`, counts{100, 40, 20, 10, 4}, 2380},
	{"responses search", responses, `{"output":[{"type":"web_search_call"},{"action":{},"type":"web_search_call"}],` + responseCounts + `}`, counts{100, 40, 20, 10, 4}, 22_380},
	{"responses stream", responses, sse(`{"type":"response.created","response":{"usage":null}}`, `{"item":{"type":"web_search_call"}}`, `{"type":"response.incomplete","response":{"output":[{"type":"web_search_call"}],`+responseCounts+`}}`), counts{100, 40, 20, 10, 4}, 12_380},
	{"Anthropic", messages, `{` + messageCounts + `,` + messageCache + `,` + messageSplit + `,"output_tokens_details":{"thinking_tokens":4}}}`, counts{180, 50, 30, 10, 4}, 2000 + 100 + 500 + 400 + 1000},
	{"Anthropic stream", messages, "event: message_start\n" + sse(messageStart, `{"type":"ping"}`, messageDelta, `{"usage":{"output_tokens":5}}`, `{"usage":{"input_tokens":null,"output_tokens":10}}`), counts{180, 50, 30, 10}, 4000},
	{"Anthropic restates", messages, sse(messageStart, `{"usage":{"input_tokens":200,"output_tokens":10,`+messageCache+`}}`), counts{280, 50, 30, 10}, 6000},
	{"Anthropic fast in the US", messages, `{` + messageCounts + `,"speed":"fast","inference_geo":"us","service_tier":"standard"}}`, counts{100, 0, 0, 10}, 6600},
	{"Anthropic search", messages, `{` + messageCounts + `,"server_tool_use":{"web_search_requests":3}}}`, counts{100, 0, 0, 10}, 33_000},
	{"iterations", messages, `{` + messageCounts + `,"iterations":[{"type":"compaction","input_tokens":1000,"output_tokens":50},{"input_tokens":100,"output_tokens":10}]}}`, counts{1100, 0, 0, 60}, 28_000},
	{"short iterations are no long context", messages, `{` + messageCounts + `,"iterations":[{"input_tokens":150000},{"input_tokens":150000}]}}`, counts{300_000}, 6_000_000},
	{"Gemini", generate, geminiLast, counts{105, 40, 0, 17, 7}, 1300 + 80 + 1700},
	{"Gemini array", generate, "[" + geminiDelta + "\n,\r\n" + geminiLast + "\n]", counts{105, 40, 0, 17, 7}, 3080},
	{"Gemini events", generate, sse(geminiDelta, geminiLast), counts{105, 40, 0, 17, 7}, 3080},
	{"Gemini blocked", generate, `{"promptFeedback":{},"usageMetadata":{"promptTokenCount":100,"totalTokenCount":100}}`, counts{100}, 2000},
	{"usage in text", chat, `{` + chatCounts + `},"choices":[{"message":{"content":"\\\"}}]}\n\ndata: {` + strings.ReplaceAll(decoy, `"`, `\"`) + `}\\"},"finish_reason":"stop"}]}`, counts{100, 0, 0, 10}, 3000},
	{"usage in tool input", messages, `{` + messageCounts + `},"content":[{"type":"tool_use","input":{` + decoy + `,"message":{` + decoy + `},"output":[{` + decoy + `}]}}]}`, counts{100, 0, 0, 10}, 3000},
	{"usage in metadata", responses, `{` + responseCounts + `,"output":[],"metadata":{` + decoy + `}}`, counts{100, 40, 20, 10, 4}, 2380},
	{"usage in arguments", generate, sse(geminiLast, `{"candidates":[{"content":{"parts":[{"functionCall":{"args":{`+decoy+`}}}]}}]}`), counts{105, 40, 0, 17, 7}, 3080},
}

func isEvents(body string) bool { return body[0] != '{' && body[0] != '[' }

func charged(format string, events bool, body io.Reader, o Outcome) money.Charge {
	m := New(format, o.Quote)
	if events {
		m.ExpectEvents()
	}
	_, _ = io.Copy(m, body)
	o.Model = "m"
	return m.Charge(table, o)
}

func TestReportedUsageIsCharged(t *testing.T) {
	for _, tc := range answers {
		c := charged(tc.format, isEvents(tc.body), strings.NewReader(tc.body), Outcome{Complete: true})
		if got := (counts{c.Input, c.Cached, c.CacheWrite, c.Output, c.Reasoning}); got != tc.tokens || c.Cost != tc.cost*micro || c.Estimated || c.Unpriced {
			t.Errorf("%s: %v, %+v; want %v, %s", tc.name, got, c, tc.tokens, tc.cost*micro)
		}
	}
}

func TestWhatIsNotReportedComesFromTheRequestAndTheClock(t *testing.T) {
	for _, tc := range []struct {
		name, format, fields, body string
		took                       time.Duration
		// cost leaves out the request's bytes, if they count.
		cost, perByte money.Amount
		estimated     bool
	}{
		{"output seen", chat, ``, sse(chatDelta, chatDelta), 0, 400, 20, true},
		{"time run", chat, ``, sse(chatDelta), time.Second, 25_000, 20, true},
		{"no more than the cap", chat, ``, sse(chatDelta), time.Hour, 100_000, 20, true},
		{"cut after its usage", chat, ``, sse(chatStop, chatUsage), time.Hour, 3000, 0, false},
		{"only the first usage", messages, ``, sse(messageStart, messageDelta), time.Second, 28_000, 0, true},
		{"a running count", generate, ``, sse(geminiDelta), time.Second, 27_000, 0, true},
		{"the tier asked for", messages, `,"speed":"fast"`, `{` + messageCounts + `}}`, 0, 6000, 0, false},
		{"served at standard speed", messages, `,"speed":"fast"`, `{` + messageCounts + `,"speed":"standard"}}`, 0, 3000, 0, false},
		{"background work takes the hold", responses, `,"background":true`, `{"usage":null}`, 0, 1e6, 0, true},
	} {
		q := quoted(t, tc.format, `"max_tokens":1000`+tc.fields)
		q.Worst(money.Max)
		c := charged(tc.format, isEvents(tc.body), strings.NewReader(tc.body), Outcome{Quote: q, Reserved: money.Dollar, Took: tc.took})
		if want := (tc.cost + tc.perByte*money.Amount(len(q.Body))) * micro; c.Cost != want || c.Estimated != tc.estimated {
			t.Errorf("%s: %+v, want %s", tc.name, c, want)
		}
	}
}

// chunked yields a text in pieces of the given sizes, in turn.
func chunked(text string, sizes []int) io.Reader {
	var pieces []io.Reader
	for i := 0; text != ""; i++ {
		n := min(len(text), sizes[i%len(sizes)])
		pieces, text = append(pieces, strings.NewReader(text[:n])), text[n:]
	}
	return io.MultiReader(pieces...)
}

var chunkSizes = rapid.SliceOfN(rapid.IntRange(1, 5000), 1, 8)

func TestAnyChunkingGivesTheSameCharge(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tc := answers[rapid.Uint().Draw(t, "answer")%uint(len(answers))]
		cut := rapid.IntRange(0, len(tc.body)).Draw(t, "cut")
		body, o := tc.body[:len(tc.body)-cut], Outcome{Complete: cut == 0}
		want := charged(tc.format, isEvents(tc.body), strings.NewReader(body), o)
		if got := charged(tc.format, isEvents(tc.body), chunked(body, chunkSizes.Draw(t, "sizes")), o); !reflect.DeepEqual(got, want) {
			t.Fatalf("%s: %+v, want %+v", tc.name, got, want)
		}
	})
}

func TestOnlyTheUsageEventIsHiddenHoweverItIsChunked(t *testing.T) {
	events := rapid.SampledFrom([]string{
		sse(chatUsage), sse(chatDelta), sse(chatStop), sse("[DONE]"), ": wait\n\n", sse(chatAnswer + chatCounts + `}}`), sse(`{"choices":[],"prompt_filter_results":[]}`),
		sse(`{"error":{},` + chatCounts + `}}`), sse(`{"choices":[{"delta":{"content":"` + strings.Repeat("x", 9000) + `"}}]}`),
	})
	rapid.Check(t, func(t *rapid.T) {
		stream, end := strings.Join(rapid.SliceOfN(events, 0, 6).Draw(t, "events"), "")+"data: {", rapid.SampledFrom([]string{"\n", "\r\n"}).Draw(t, "line end")
		want := strings.ReplaceAll(strings.ReplaceAll(stream, sse(chatUsage), ""), "\n", end)
		hidden := HideUsageEvent(chunked(strings.ReplaceAll(stream, "\n", end), chunkSizes.Draw(t, "sizes")))
		var got bytes.Buffer
		if _, err := io.CopyBuffer(struct{ io.Writer }{&got}, hidden, make([]byte, rapid.IntRange(1, 5000).Draw(t, "buffer"))); err != nil || got.String() != want {
			t.Fatalf("%q, %v", &got, err)
		}
	})
}

// repeated yields a text so many times, in no more than one piece for each read.
type repeated struct {
	text, rest string
	times      int
}

func (r *repeated) Read(p []byte) (int, error) {
	if r.rest == "" {
		if r.times--; r.times < 0 {
			return 0, io.EOF
		}
		r.rest = r.text
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

func TestMemoryStaysFlat(t *testing.T) {
	for name, tc := range map[string]struct{ format, start, middle, end string }{
		"chat":             {chat, "", sse(chatDelta), sse(chatStop, chatUsage)},
		"Anthropic":        {messages, sse(messageStart), sse(messageDelta), sse(`{` + messageCounts + `}}`)},
		"Gemini":           {generate, "", sse(geminiDelta), sse(geminiLast)},
		"Gemini as OpenAI": {chat, "", sse(`{"choices":[{"delta":{"content":"hi"}}],` + chatCounts + `}}`), sse(chatStop, chatUsage)},
		"one huge event":   {responses, `data: {"response":{"output":[{"text":"`, strings.Repeat(`text\n`, 50), `"}],` + responseCounts + "}}\n\n"},
	} {
		m := New(tc.format, nil)
		m.ExpectEvents()
		stream := io.TeeReader(io.MultiReader(strings.NewReader(tc.start), &repeated{text: tc.middle, times: 30_000}, strings.NewReader(tc.end)), m)
		if tc.format == chat {
			stream = HideUsageEvent(stream)
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, _ = io.Copy(io.Discard, stream)
		runtime.ReadMemStats(&after)
		if n, size := after.Mallocs-before.Mallocs, after.TotalAlloc-before.TotalAlloc; n > 200 || size > 64<<10 || m.Charge(table, Outcome{}).Estimated {
			t.Errorf("%s: %d allocations of %d bytes, %+v", name, n, size, m.Charge(table, Outcome{}))
		}
	}
}

func BenchmarkEvent(b *testing.B) {
	for _, tc := range []struct {
		name, format, event string
		hide                bool
	}{
		{"OpenAI", chat, sse(chatDelta), false}, {"OpenAI hiding usage", chat, sse(chatDelta), true},
		{"Anthropic", messages, "event: content_block_delta\n" + sse(messageDelta), false}, {"Gemini", generate, sse(geminiDelta), false},
	} {
		b.Run(tc.name, func(b *testing.B) {
			m := New(tc.format, nil)
			m.ExpectEvents()
			stream := io.TeeReader(&repeated{text: tc.event, times: b.N}, m)
			b.ReportAllocs()
			if tc.hide {
				stream = HideUsageEvent(stream)
			}
			_, _ = io.Copy(io.Discard, stream)
		})
	}
}
