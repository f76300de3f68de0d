package main

import (
	"cmp"
	"context"
	"fmt"
	"time"
)

// transfer is one large body, going up or down.
type transfer struct {
	name string
	up   bool
	path string
	// start is sent before the text of a body that goes up.
	start string
	// provider is the one whose credential keyvalet uses, under a token that is minted from grant.
	provider string
	grant    object
}

var transfers = []transfer{
	{name: "upload", up: true, path: "/upload", provider: "h1", grant: scope("h1")},
	{name: "download", path: "/download", provider: "h1", grant: scope("h1")},
	{name: "push", up: true, path: pushPath, start: pushHead, provider: "github", grant: pushGrant},
}

// speed makes the transfer once and returns MiB per second.
func (t transfer) speed(ctx context.Context, e endpoint, prefix string, size int64) (float64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// A transfer that is slower than 5 MiB/s counts as hanging.
	c, err := e.dial(ctx, patience+time.Duration(size/mebibyte)*time.Second/5)
	if err != nil {
		return 0, err
	}
	method, sent, received := "GET", int64(0), size
	if t.up {
		method, sent, received = "POST", size, 0
	}
	began := time.Now()
	head := e.head(method, fmt.Sprintf("%s%s?size=%d", prefix, t.path, size), "text/plain", int64(len(t.start))+sent)
	if _, err := c.Write(append(head, t.start...)); err != nil {
		return 0, err
	}
	errSend := writeText(c, sent)
	body, err := c.receive()
	if err := cmp.Or(err, errSend); err != nil { // a refusal says more than the broken pipe that it causes
		return 0, err
	}
	err = readText(body, received)
	return float64(size) / mebibyte / time.Since(began).Seconds(), err
}

// compare returns both proxies' speeds, and the bytes by which keyvalet's peak memory rose above idle.
func (t transfer) compare(ctx context.Context, r *rig, o options) (nginx, keyvalet series, added int64, err error) {
	idle, err := r.broker.restart(ctx)
	if err != nil {
		return nil, nil, 0, err
	}
	theirs, errTheirs := r.endpoint(ctx, viaNginx, nil)
	ours, errOurs := r.endpoint(ctx, viaKeyvalet, t.grant)
	if err := cmp.Or(errTheirs, errOurs); err != nil {
		return nil, nil, 0, err
	}
	nginx, keyvalet = make(series, o.rounds), make(series, o.rounds)
	for i := range o.rounds {
		if nginx[i], err = t.speed(ctx, theirs, "", o.mebibytes*mebibyte); err != nil {
			return nil, nil, 0, fmt.Errorf("%s through nginx: %w", t.name, err)
		}
		if keyvalet[i], err = t.speed(ctx, ours, "/v/"+t.provider, o.mebibytes*mebibyte); err != nil {
			return nil, nil, 0, fmt.Errorf("%s through keyvalet: %w", t.name, err)
		}
	}
	_, peak, err := r.broker.memory()
	return nginx, keyvalet, peak - idle, err
}

func benchTransfers(ctx context.Context, r *rig, o options) error {
	const format = "%-16s %11s %15s %22s %19s\n"
	heading := fmt.Sprintf("\n"+format, fmt.Sprintf("%d MiB", o.mebibytes), "nginx MiB/s", "keyvalet MiB/s", "of nginx's (min-max)", "added peak RSS MiB")
	for _, t := range transfers {
		if o.mebibytes == 0 || !o.wants(t.name) {
			continue
		}
		nginx, keyvalet, added, err := t.compare(ctx, r, o)
		if err != nil {
			return err
		}
		fmt.Print(heading)
		heading = ""
		fmt.Printf(format, t.name, nginx, keyvalet, keyvalet.shareOf(nginx), fmt.Sprintf("%.1f", float64(added)/mebibyte))
	}
	return nil
}
