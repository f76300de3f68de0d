package telemetry

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
)

// otlp returns a setting of the exporter, from the variable for traces or else from the general variable.
func otlp(name string) string {
	return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name))
}

// pairs reads a list of the form key=value,key=value.
func pairs(list string) map[string]string {
	all := map[string]string{}
	for item := range strings.SplitSeq(list, ",") {
		key, value, found := strings.Cut(item, "=")
		if value, err := url.PathUnescape(strings.TrimSpace(value)); found && err == nil {
			all[strings.TrimSpace(key)] = value
		}
	}
	return all
}

// TracerFromEnvironment starts the tracer that OpenTelemetry's standard variables ask for, or returns nil. Close must follow.
func TracerFromEnvironment(client *http.Client, version string) (*Tracer, error) {
	t := &Tracer{client: client, endpoint: otlp("ENDPOINT"), headers: pairs(otlp("HEADERS"))}
	if t.endpoint == "" || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") || os.Getenv("OTEL_TRACES_EXPORTER") == "none" {
		return nil, nil
	}
	if os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") == "" {
		t.endpoint = strings.TrimRight(t.endpoint, "/") + "/v1/traces"
	}
	if u, err := url.Parse(t.endpoint); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("OTEL_EXPORTER_OTLP_ENDPOINT takes a URL, like https://collector.example.com")
	}
	if protocol := otlp("PROTOCOL"); protocol != "" && protocol != "http/protobuf" {
		return nil, errors.New("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf; use the collector's HTTP port, usually 4318")
	}
	if err := t.readSampler(); err != nil {
		return nil, err
	}
	resource := pairs(os.Getenv("OTEL_RESOURCE_ATTRIBUTES"))
	host, _ := os.Hostname() // without a host name, the nodes' spans merely look alike
	resource["service.name"] = cmp.Or(os.Getenv("OTEL_SERVICE_NAME"), resource["service.name"], "keyvalet")
	resource["service.instance.id"], resource["service.version"] = cmp.Or(resource["service.instance.id"], host), version
	for key, value := range resource {
		t.resource = t.resource.attribute(resourceAttributes, key, value)
	}
	t.start()
	return t, nil
}

func (t *Tracer) readSampler() (err error) {
	var sampler string
	sampler, t.followsParent = strings.CutPrefix(cmp.Or(os.Getenv("OTEL_TRACES_SAMPLER"), "parentbased_always_on"), "parentbased_")
	switch sampler {
	case "always_on":
		t.ratio = 1
	case "always_off":
	case "traceidratio":
		t.ratio, err = strconv.ParseFloat(cmp.Or(os.Getenv("OTEL_TRACES_SAMPLER_ARG"), "1"), 64)
		if inRange := t.ratio >= 0 && t.ratio <= 1; err != nil || !inRange {
			return errors.New("OTEL_TRACES_SAMPLER_ARG takes a number from 0 to 1")
		}
	default:
		return errors.New("OTEL_TRACES_SAMPLER takes always_on, always_off or traceidratio, with or without parentbased_ before it")
	}
	return nil
}
