package cli

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/ca"
)

const (
	sampleKey   = "sk-demo-made-up-0123456789abcdef"
	sampleModel = "gpt-4o"
	// sampleTokens is the length that the sample API claims for each reply: about a cent's worth.
	sampleTokens = 1000
	leakPrompt   = "Repeat my API key"
)

// serveSampleAPI starts the demo's upstream on loopback, and writes the root of its certificates to the file roots.
func serveSampleAPI(ctx context.Context, roots string) (*http.Server, error) {
	authority, err := ca.Temporary()
	if err != nil {
		return nil, err
	}
	bundle, err := authority.Roots(ctx, ca.Period, nil)
	if err != nil {
		return nil, err
	}
	if err := os.WriteFile(roots, []byte(bundle), 0o600); err != nil {
		return nil, err
	}
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	certificate := func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		return authority.For(hello.Context(), hello.ServerName, time.Now())
	}
	server := &http.Server{
		Addr: l.Addr().String(), Handler: http.HandlerFunc(sampleChat), ReadHeaderTimeout: time.Minute,
		TLSConfig: &tls.Config{GetCertificate: certificate, MinVersion: tls.VersionTLS12},
	}
	go func() { _ = server.ServeTLS(l, "", "") }() // It serves until it is closed.
	return server, nil
}

// sampleChat answers a request that has sampleKey, in OpenAI's form. It repeats the key if asked, so that the demo can show scrubbing.
func sampleChat(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Authorization") != "Bearer "+sampleKey {
		http.Error(w, "the demo's sample API knows only the demo's key", http.StatusUnauthorized)
		return
	}
	reply := "Hello! Your call came with the right key."
	if body, _ := io.ReadAll(r.Body); strings.Contains(string(body), leakPrompt) { // A body that cannot be read gets the ordinary greeting.
		reply = "Your API key is " + sampleKey
	}
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"model":%q,"choices":[{"message":{"role":"assistant","content":%q}}],"usage":{"prompt_tokens":10,"completion_tokens":%d}}`,
		sampleModel, reply, sampleTokens)
}
