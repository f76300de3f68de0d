package egress

import (
	"crypto/tls"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/descriptors"
)

// Limits on kept connections.
const (
	maxIdlePerHost = 512
	// idleTimeout is under the minute after which many load balancers hang up.
	idleTimeout   = 55 * time.Second
	maxHTTP2Hosts = 4096
)

// maxIdle bounds the kept connections of this pool, and separately those of http.Transport. The two share their part of the descriptors.
var maxIdle = min(2048, descriptors.Divide().IdleUpstreams/2)

// pool keeps direct connections, each host's oldest first.
type pool struct {
	tls *tls.Config

	mu    sync.Mutex
	idle  map[string][]*directConn
	count int
	sweep *time.Timer
	http2 map[string]bool
}

func newPool(config *tls.Config) *pool {
	config.NextProtos = []string{"h2", "http/1.1"}
	return &pool{tls: config, idle: map[string][]*directConn{}, http2: map[string]bool{}}
}

func (p *pool) speaksHTTP2(host string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.http2[host]
}

func (p *pool) noteHTTP2(host string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.http2) >= maxHTTP2Hosts {
		clear(p.http2)
	}
	p.http2[host] = true
}

// take returns a live connection, or nil.
func (p *pool) take(host string) *directConn {
	for {
		p.mu.Lock()
		kept := p.idle[host]
		if len(kept) == 0 {
			p.mu.Unlock()
			return nil
		}
		d := kept[len(kept)-1]
		p.idle[host], p.count = slices.Delete(kept, len(kept)-1, len(kept)), p.count-1
		p.mu.Unlock()
		if time.Since(d.idleSince) < idleTimeout && d.silent() {
			return d
		}
		d.close()
	}
}

func (p *pool) put(d *directConn) {
	d.idleSince = time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count >= maxIdle || len(p.idle[d.host]) >= maxIdlePerHost {
		d.close()
		return
	}
	p.idle[d.host], p.count = append(p.idle[d.host], d), p.count+1
	if p.sweep == nil {
		p.sweep = time.AfterFunc(idleTimeout/4, func() { p.closeOlderThan(idleTimeout) })
	}
}

func (p *pool) closeOlderThan(age time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for host, kept := range p.idle {
		p.idle[host] = slices.DeleteFunc(kept, func(d *directConn) bool {
			old := time.Since(d.idleSince) >= age
			if old {
				d.close()
				p.count--
			}
			return old
		})
	}
	maps.DeleteFunc(p.idle, func(_ string, kept []*directConn) bool { return len(kept) == 0 })
	if p.count > 0 {
		p.sweep.Reset(idleTimeout / 4)
	} else if p.sweep != nil {
		p.sweep.Stop()
		p.sweep = nil
	}
}
