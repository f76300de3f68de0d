package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
)

const (
	// upstreamVariable turns this program into the upstream, so that it shares no runtime with the load generator.
	upstreamVariable = "BENCH_UPSTREAM_DIR"
	upstreamKey      = "sk-bench-0123456789abcdefghijklmnopqrstuv"
)

var upstreamRoutes = map[string]http.HandlerFunc{
	"POST /call": func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); string(body) != question && string(body) != order {
			http.Error(w, "the upstream got the wrong body", http.StatusBadRequest)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, answer)
	},
	"POST /v1/chat/completions": serveChat,
	"GET /events":               events.serveStream,
	"POST /events/next":         events.serveNext,
	"GET /v1/models":            func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, `{"data":[]}`) }, // a sign-in checks its key here
	"POST /upload":              serveUpload,
	"POST " + pushPath:          servePush,
	"GET /download": func(w http.ResponseWriter, r *http.Request) {
		size := sizeOf(r)
		w.Header().Set("Content-Type", "text/plain")
		w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
		_ = writeText(w, size)
	},
}

// sizeOf returns how many bytes of text a transfer has.
func sizeOf(r *http.Request) int64 {
	size, _ := strconv.ParseInt(r.URL.Query().Get("size"), 10, 64)
	return size
}

func serveUpload(w http.ResponseWriter, r *http.Request) {
	if err := readText(r.Body, sizeOf(r)); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
}

// serveUpstream serves HTTP/1.1 on one port and HTTP/2 on another. Each port speaks only its own version, so no row can measure the
// wrong one.
func serveUpstream(ctx context.Context, dir string) error {
	mux := http.NewServeMux()
	for pattern, handler := range upstreamRoutes {
		mux.Handle(pattern, handler)
	}
	guarded := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// git's host gets the key as a password.
		if _, password, _ := r.BasicAuth(); password != upstreamKey && r.Header.Get("Authorization") != "Bearer "+upstreamKey {
			http.Error(w, "the upstream got the wrong key", http.StatusUnauthorized)
			return
		}
		mux.ServeHTTP(w, r)
	})
	var addresses []net.Addr
	failed := make(chan error, 2)
	for _, http2 := range []bool{false, true} {
		listener, err := net.Listen("tcp", anyPort)
		if err != nil {
			return err
		}
		addresses = append(addresses, listener.Addr())
		server := &http.Server{Handler: guarded, Protocols: new(http.Protocols)}
		server.Protocols.SetHTTP1(!http2)
		server.Protocols.SetHTTP2(http2)
		go func() { failed <- server.ServeTLS(listener, filepath.Join(dir, certFile), filepath.Join(dir, keyFile)) }()
	}
	fmt.Printf("listening %s %s\n", addresses[0], addresses[1])
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return nil
	}
}

func startUpstream(ctx context.Context, dir string) (p *process, http2Address string, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, "", err
	}
	p, err = launch(ctx, "upstream", dir, []string{self}, []string{upstreamVariable + "=" + dir}, func(log string) (address string) {
		if _, err := fmt.Sscanf(log, "listening %s %s\n", &address, &http2Address); err != nil {
			return ""
		}
		return address
	})
	return p, http2Address, err
}
