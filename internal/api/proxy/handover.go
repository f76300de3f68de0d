package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/handover"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// handoverTimeout is how long a command may take to send the connection that it has announced.
const handoverTimeout = 10 * time.Second

// wantsHandover reports whether a request on the data folder's socket offers its client's own connection, in the place of a WebSocket.
func wantsHandover(r *http.Request) bool {
	_, isLocal := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
	return isLocal && r.Header.Get("Upgrade") == handover.Protocol
}

// serveHandedOver serves the client's own connection for as long as the command that handed it over keeps the request open.
func serveHandedOver(w http.ResponseWriter, r *http.Request, caller *connection.Caller) {
	requestID := wire.RequestID(w)
	channel, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		caller.Abandon()
		return
	}
	defer channel.Close()
	client, err := takeOver(channel, requestID)
	if err != nil {
		caller.Abandon()
		return
	}
	go func() {
		_, _ = channel.Read(make([]byte, 1)) // Nothing more is sent, so this returns when either side ends.
		_ = client.Close()
	}()
	caller.Serve(context.WithoutCancel(r.Context()), client)
}

func takeOver(hijacked net.Conn, requestID string) (net.Conn, error) {
	channel, ok := hijacked.(*net.UnixConn)
	if !ok {
		return nil, errors.New("the request did not come through a Unix socket")
	}
	if err := channel.SetDeadline(time.Now().Add(handoverTimeout)); err != nil {
		return nil, err
	}
	const answer = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: %s\r\n%s: %s\r\n\r\n"
	if _, err := fmt.Fprintf(channel, answer, handover.Protocol, wire.RequestIDHeader, requestID); err != nil {
		return nil, err
	}
	client, err := handover.Receive(channel)
	if err != nil {
		return nil, err
	}
	_ = channel.SetDeadline(time.Time{}) // If this fails, so does the next read, which closes the client.
	return client, nil
}
