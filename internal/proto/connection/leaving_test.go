package connection

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
)

func TestWhatIsReadAheadReachesTheProtocol(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, broker := net.Pipe()
		conn, left := newWatchedConn(broker), false
		for _, command := range []string{"first", "second"} {
			conn.watch(func() { left = true })
			// The command has come, and the watcher waits for more, before the protocol reads again.
			go func() { _, _ = io.WriteString(client, command) }()
			synctest.Wait()
			got := make([]byte, len(command))
			if _, err := io.ReadFull(conn, got); err != nil || string(got) != command || left {
				t.Fatalf("read %q, with %v; left: %t", got, err, left)
			}
		}
		conn.watch(func() { left = true })
		_ = client.Close()
		synctest.Wait()
		if _, err := conn.Read(make([]byte, 1)); err == nil || !left {
			t.Errorf("after the client has left: %v; left: %t", err, left)
		}
	})
}
