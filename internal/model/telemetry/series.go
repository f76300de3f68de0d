package telemetry

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// page builds a page in Prometheus's text format. Prometheus's client library is not used because it links all of protobuf, which
// would slow the start of every command.
type page struct{ strings.Builder }

func (p *page) heading(name, kind, help string) {
	fmt.Fprintf(p, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, help, kind)
}

func (p *page) sample(name string, value float64, labels ...string) {
	if len(labels) > 0 {
		name += "{" + strings.Join(labels, ",") + "}"
	}
	fmt.Fprintln(p, name, decimal(value))
}

// single writes a metric that has one sample.
func (p *page) single(name, kind, help string, value float64, labels ...string) {
	p.heading(name, kind, help)
	p.sample(name, value, labels...)
}

func decimal(value float64) string { return strconv.FormatFloat(value, 'f', -1, 64) }

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func label(name, value string) string { return name + `="` + labelEscapes.Replace(value) + `"` }

// values are the values of a family's labels, in the order of the labels.
type values [3]string

type series struct {
	count uint64
	sum   float64
	// within counts the observations up to each of the family's bounds.
	within []uint64
}

// family is a counter or, if it has bounds, a histogram.
type family struct {
	name, help string
	labels     []string
	bounds     []float64

	mu  sync.Mutex
	all map[values]*series
}

func newFamily(name, help string, bounds []float64, labels ...string) *family {
	return &family{name: name, help: help, labels: labels, bounds: bounds, all: map[values]*series{}}
}

func (f *family) add(amount float64, of values) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.all[of]
	if s == nil {
		s = &series{within: make([]uint64, len(f.bounds))}
		f.all[of] = s
	}
	s.count++
	s.sum += amount
	for i, bound := range f.bounds {
		if amount <= bound {
			s.within[i]++
		}
	}
}

func (f *family) write(p *page) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.all) == 0 {
		return
	}
	kind := "counter"
	if f.bounds != nil {
		kind = "histogram"
	}
	p.heading(f.name, kind, f.help)
	for _, of := range slices.SortedFunc(maps.Keys(f.all), func(a, b values) int { return slices.Compare(a[:], b[:]) }) {
		s, labels := f.all[of], make([]string, len(f.labels))
		for i, name := range f.labels {
			labels[i] = label(name, of[i])
		}
		slices.Sort(labels)
		if f.bounds == nil {
			p.sample(f.name, s.sum, labels...)
			continue
		}
		for i, bound := range f.bounds {
			p.sample(f.name+"_bucket", float64(s.within[i]), append(labels, label("le", decimal(bound)))...)
		}
		p.sample(f.name+"_bucket", float64(s.count), append(labels, label("le", "+Inf"))...)
		p.sample(f.name+"_sum", s.sum, labels...)
		p.sample(f.name+"_count", float64(s.count), labels...)
	}
}
