package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"runtime"
)

// rig is the upstream and the two proxies in front of it.
type rig struct {
	dir             string
	roots           *x509.CertPool
	upstream, nginx *process
	nginxVersion    string
	broker          broker
	// node is a second broker, on PostgreSQL, if there is one.
	node broker
}

// start starts the upstream and the proxies. The rig must be closed even if start fails.
func (r *rig) start(ctx context.Context, o options) (err error) {
	if runtime.GOOS != "linux" {
		return errors.New("CPU time and memory come from /proc, so this runs only on Linux")
	}
	var nginx string
	if nginx, r.nginxVersion, err = findNginx(); err != nil {
		return err
	}
	if r.dir, err = scratchFolder(o.dir); err != nil {
		return err
	}
	b := &r.broker
	if o.binary == "" {
		b.binary, err = build(ctx, r.dir)
	} else {
		b.binary, err = filepath.Abs(o.binary)
	}
	if err != nil {
		return err
	}
	if r.roots, err = writeCertificate(r.dir); err != nil {
		return err
	}
	if r.upstream, b.http2Address, err = startUpstream(ctx, r.dir); err != nil {
		return err
	}
	if r.nginx, err = startNginx(ctx, nginx, r.dir, r.upstream.address); err != nil {
		return err
	}
	b.dir, b.http1Address = r.dir, r.upstream.address
	if o.databaseURL != "" {
		r.node = *b
		r.node.databaseURL = o.databaseURL
		if err := r.node.setUp(ctx); err != nil {
			return err
		}
	}
	return b.setUp(ctx)
}

func (b *broker) setUp(ctx context.Context) error {
	if err := b.start(ctx); err != nil {
		return err
	}
	for _, p := range providers {
		if err := b.store(ctx, p); err != nil {
			return err
		}
	}
	return nil
}

func scratchFolder(parent string) (string, error) {
	parent, err := filepath.Abs(parent)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return "", err
	}
	return os.MkdirTemp(parent, "keyvalet-bench-")
}

func (r *rig) close() {
	r.broker.stop()
	r.node.stop()
	r.nginx.stop()
	r.upstream.stop()
	_ = os.RemoveAll(r.dir)
}

// endpoint says how to call the upstream by one route.
func (r *rig) endpoint(ctx context.Context, via route, grant object) (endpoint, error) {
	return r.endpointAt(ctx, &r.broker, via, grant)
}

func (r *rig) endpointAt(ctx context.Context, b *broker, via route, grant object) (endpoint, error) {
	switch via {
	case viaNothing:
		return endpoint{address: r.upstream.address, token: upstreamKey, tls: &tls.Config{RootCAs: r.roots, ServerName: http1Host}}, nil
	case viaNginx:
		return endpoint{address: r.nginx.address, token: "not-the-key", proxy: r.nginx}, nil
	default:
		e := endpoint{address: b.address, proxy: b.process}
		var err error
		if grant != nil {
			e.token, err = b.mint(ctx, grant)
		}
		return e, err
	}
}

func (r *rig) brokerOf(t target) *broker {
	if t.postgres {
		return &r.node
	}
	return &r.broker
}
