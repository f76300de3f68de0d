package telemetry

import (
	"net/http/httptest"
	"runtime"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

func TestPrometheusReadsTheMetrics(t *testing.T) {
	const route = "a \"quoted\\\" \n route"
	node := New()
	node.requests.add(1, values{route, "2xx"})
	for _, seconds := range []float64{.005, .006, 1000} {
		node.durations.add(seconds, values{"tunnel"})
	}
	answer := httptest.NewRecorder()
	node.Metrics().ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), "GET", "/metrics", nil))
	parser := expfmt.NewTextParser(model.LegacyValidation)
	all, err := parser.TextToMetricFamilies(answer.Body)
	if err != nil {
		t.Fatal(err)
	}
	if got := all["keyvalet_http_requests_total"].GetMetric()[0].GetLabel()[1].GetValue(); got != route {
		t.Errorf("the route is %q", got)
	}
	h := all["keyvalet_call_duration_seconds"].GetMetric()[0].GetHistogram()
	if b := h.GetBucket(); h.GetSampleCount() != 3 || b[0].GetCumulativeCount() != 1 || b[11].GetCumulativeCount() != 2 || b[12].GetCumulativeCount() != 3 {
		t.Errorf("the histogram is %v", h)
	}
	gauges := []string{"go_goroutines", "go_memstats_heap_inuse_bytes"}
	if runtime.GOOS == "linux" {
		gauges = append(gauges, "process_resident_memory_bytes", "process_open_fds", "process_max_fds")
	}
	for _, name := range gauges {
		if got := all[name].GetMetric(); len(got) != 1 || got[0].GetGauge().GetValue() <= 0 {
			t.Errorf("%s is %v", name, got)
		}
	}
}
