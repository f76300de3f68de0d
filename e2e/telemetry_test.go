package e2e

import (
	"encoding/hex"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/tidwall/gjson"
	otlp "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"
)

const collectorKey = "collector-key-0123456789"

// collector takes OTLP/HTTP exports, and reads them with OpenTelemetry's own definitions.
type collector struct {
	mu    sync.Mutex
	raw   []byte
	spans []*otlp.Span
}

func (c *collector) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	var data otlp.TracesData
	if r.URL.Path != "/v1/traces" || r.Header.Get("Content-Type") != "application/x-protobuf" || r.Header.Get("Api-Key") != collectorKey || proto.Unmarshal(body, &data) != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.raw, c.spans = append(c.raw, body...), append(c.spans, data.ResourceSpans[0].ScopeSpans[0].Spans...)
}

func (c *collector) text() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return string(c.raw)
}

func (c *collector) seen() []*otlp.Span {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.spans
}

// tracedBy returns a running broker that exports to h, in a parallel test.
func tracedBy(t *testing.T, h http.Handler, allowed bool, flags ...string) *broker {
	t.Parallel()
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	if allowed {
		flags = append(flags, "--allow-upstream", server.URL)
	}
	b := newBroker(t, newUpstream(t), flags...)
	b.env = append(b.env, "OTEL_EXPORTER_OTLP_ENDPOINT="+server.URL, "OTEL_EXPORTER_OTLP_HEADERS=api-key="+collectorKey)
	return b.start()
}

func (b *broker) metrics() string { return b.operate("GET", "/metrics", nil).wantStatus(200).body }

func (b *broker) awaitMetric(line string) {
	b.t.Helper()
	eventually(b.t, "the metrics say "+line, func() bool { return strings.Contains(b.metrics(), "\n"+line) })
}

func TestNoSecretReachesMetricsTracesOrLogs(t *testing.T) {
	c := &collector{}
	b := tracedBy(t, c, true, "--log-requests", "--signin", "single").sellModels(paidModel{input: 12, output: 1000})
	const inPath, inQuery, pasted = "hidden-in-a-path", "hidden-in-a-query", "sk-pasted-0123456789abcdefghijklmnop"
	token, app := b.token("openai"), b.appAsks(nil).approved()
	delegated := app.newToken()
	b.appChat(delegated).wantStatus(200)
	app.polled()
	b.do("GET", "/tokens/"+delegated+"/inspect", "", nil).wantStatus(200)
	call := b.do("POST", "/v/openai/v1/chat/completions?q="+inQuery, token, appHello, "Content-Type", "application/json").wantStatus(200)
	b.do("GET", "/v/"+token+"/"+inPath, token, nil)
	b.do("GET", "/"+token+"?token="+token, "", nil).wantStatus(404)
	b.do(inPath, "/v1/"+inPath, "", nil)
	b.do("GET", "//tokens/"+delegated+"/inspect", "", nil)
	b.envelope(token, openAIKey, object{"method": "GET", "path": "/" + inPath}).wantStatus(404)
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Keyvalet-Error", inPath)
		fakeJSON(w, 200, `{"data":[],"echo":"`+r.Header.Get("Authorization")+`"}`)
	})
	b.do("GET", "/v/openai/v1/models", token, nil).wantStatus(200)
	jwt := b.signIn("openai", pasted)
	b.do("GET", "/v1/models", jwt, nil).wantStatus(200)
	l := staffed(b)
	request, claimed := l.leased(l.secret("LOW", authorityOf("APPROVER", l.cat)))
	link := l.issued(request, claimed, "shareUrl")
	share, shareKey := shareParts(link)
	b.do("GET", share, "", nil).wantStatus(200)
	b.redeemShare(link).wantStatus(200)

	metrics := b.metrics()
	b.stop()
	_, appSecret, _ := strings.Cut(app.whole, ".")
	for _, text := range []string{metrics, c.text(), b.log()} {
		contains(t, text, "GET /tokens/{token}/inspect", "POST /share/{id}", "/v/{credential}/{path...}", "GET /v1/models")
		lacks(t, text, openAIKey, pasted, operatorToken, token, delegated, appSecret, jwt, share, shareKey, claimed["issuanceToken"].(string), inPath, inQuery, collectorKey)
	}
	logged := gjson.Get(b.log(), `..#(requestId=="`+call.requestID()+`")`)
	equal(t, "the logged status", logged.Get("status").Int(), 200)
	contains(t, c.text(), call.requestID(), string(must(hex.DecodeString(logged.Get("traceId").Str))))
}

func TestMetricsCountCallsAndAreNotPublic(t *testing.T) {
	b := start(t, "--metrics-listen", "127.0.0.1:0").sellModels(paidModel{input: 12, output: 1000})
	token := b.token("openai")
	b.do("GET", "/metrics", "", nil).wantError(401, "token_invalid")
	b.do("GET", "/metrics", token, nil).wantError(401, "token_invalid")
	b.seat("ada@example.com", "ADMIN").want(403, "GET /metrics", nil)
	b.do("POST", "/v/openai/v1/chat/completions", token, appHello, "Content-Type", "application/json").wantStatus(200)
	b.envelope(token, "no/such", object{"method": "GET", "path": "/"}).wantStatus(404)
	b.awaitMetric(`keyvalet_spend_dollars_total{door="passthrough"} `)
	contains(t, b.metrics(), `keyvalet_calls_total{decision="allowed",door="passthrough",error=""} 1`,
		`keyvalet_calls_total{decision="refused",door="envelope",error="capability_not_found"} 1`,
		`keyvalet_call_results_total{door="passthrough",error="",status="2xx"} 1`, `keyvalet_call_duration_seconds_count{door="passthrough"} 1`,
		`keyvalet_http_requests_total{error="token_invalid",route="GET /metrics",status="4xx"} 2`, "keyvalet_database_up 1", "go_goroutines")

	finish := fakeSlowStream(t, b.up)
	b.open(b.request("GET", "/v/openai/v1/models", token, nil))
	b.awaitMetric("keyvalet_open_streams 1")
	finish()
	b.awaitMetric("keyvalet_open_streams 0")
	b.awaitMetric("keyvalet_audit_backlog 0")

	second := *b
	second.url = strings.TrimSuffix(gjson.Get(b.log(), `..#(msg=="metrics are served").url`).Str, "/metrics")
	contains(t, second.do("GET", "/metrics", "", nil).wantStatus(200).body, "keyvalet_calls_total")
	second.operate("GET", "/api/audit", nil).wantStatus(404)
}

func TestTracesJoinTheCallersAndAddNoHeader(t *testing.T) {
	c := &collector{}
	b := tracedBy(t, c, true)
	token := b.custom("acme", object{"type": "header", "headerName": "X-Key", "valueTemplate": "{{secret}}"}, openAIKey)
	b.do("GET", "/v/acme/things", token, nil).wantStatus(200)
	equal(t, "the header of a caller who sent none", b.up.last(t).Header.Get("Traceparent"), "")
	const trace, parent = "0123456789abcdef0123456789abcdef", "0123456789abcdef"
	for _, header := range []string{"00-" + trace + "-" + parent + "-01", "00-" + trace + "-" + parent + "-00", "nonsense"} {
		b.do("GET", "/v/acme/things", token, nil, "Traceparent", header).wantStatus(200)
		equal(t, "the caller's header", b.up.last(t).Header.Get("Traceparent"), header)
	}
	b.stop()
	var joined []*otlp.Span
	for _, s := range c.seen() {
		if hex.EncodeToString(s.TraceId) == trace {
			joined = append(joined, s)
		}
	}
	if len(joined) != 2 {
		t.Fatalf("want the two spans of the sampled request: %v", joined)
	}
	call, request := joined[0], joined[1]
	equal(t, "the request's span", request.Kind.String()+" "+hex.EncodeToString(request.ParentSpanId), "SPAN_KIND_SERVER "+parent)
	equal(t, "the call's span", call.Kind.String()+" "+call.Name, "SPAN_KIND_CLIENT call passthrough")
	equal(t, "the call's parent", string(call.ParentSpanId), string(request.SpanId))
	equal(t, "the call is within the request", request.StartTimeUnixNano < call.EndTimeUnixNano && call.EndTimeUnixNano <= request.EndTimeUnixNano, true)
}

func TestACollectorThatHangsHoldsUpNoCall(t *testing.T) {
	reached := make(chan struct{})
	reach := sync.OnceFunc(func() { close(reached) })
	b := tracedBy(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		reach()
		<-r.Context().Done()
	}), true)
	b.store("openai", "openai", openAIKey)
	<-reached
	for range 4200 { // more than may wait
		b.do("GET", "/healthz", "", nil).wantStatus(200)
	}
	b.do("GET", "/v/openai/v1/models", b.token("openai"), nil).wantStatus(200)
	lacks(t, b.metrics(), "keyvalet_dropped_spans 0\n")
	b.stop()
	equal(t, "the exit status", b.process.ProcessState.ExitCode(), 0)
}

func TestTracesLeaveOnlyThroughEgress(t *testing.T) {
	c := &collector{}
	b := tracedBy(t, c, false)
	b.do("GET", "/healthz", "", nil).wantStatus(200)
	b.stop()
	contains(t, b.log(), "--allow-upstream")
	equal(t, "the spans at a collector that was not allowed", len(c.seen()), 0)
}
