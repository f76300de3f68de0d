package share

import (
	"errors"
	"io"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// FreeBytes is the size up to which a body is not counted, so that a small call is never refused because of large ones.
// The limit on connections bounds how many small bodies there can be.
const FreeBytes = 32 << 10

// TakeMemory adds the memory of one body or buffer to the claim.
func (c *Claim) TakeMemory(bytes int64) error {
	if bytes <= FreeBytes {
		return nil
	}
	return c.Take(Amount{Memory: bytes})
}

func (c *Claim) giveBackMemory(bytes int64) {
	if bytes > FreeBytes {
		c.GiveBack(Amount{Memory: bytes})
	}
}

// ErrTooLarge is returned by ReadAll for a body that is longer than the limit.
var ErrTooLarge = errors.New("the body is too large")

// ReadAll reads a body of at most limit bytes into memory, which stays counted until the claim is released.
// The length is -1 if it is not known. Memory is taken before it is allocated, so a body that does not fit is refused unread.
func (c *Claim) ReadAll(body io.Reader, length, limit int64) ([]byte, error) {
	if length > limit {
		return nil, ErrTooLarge
	}
	size := length
	if length < 0 {
		size = min(1<<10, limit)
	}
	var data []byte
	for {
		if err := c.TakeMemory(size); err != nil {
			return nil, err
		}
		// The one spare byte lets the read that fills the buffer go on to see the body's end.
		larger := append(make([]byte, 0, size+1), data...)
		c.giveBackMemory(int64(cap(data) - 1))
		data = larger
		for len(data) < cap(data) {
			n, err := body.Read(data[len(data):cap(data)])
			data = data[:len(data)+n]
			if int64(len(data)) > limit {
				return nil, ErrTooLarge
			}
			if err == io.EOF { // A wrapped EOF is no end: it comes from a connection that was dropped.
				return data, nil
			}
			if err != nil {
				return nil, fault.BrokenBody(err)
			}
			// A caller can send a body as slowly as it likes. Revoking its grant must still free the memory and the connection.
			if err := c.pool.checkToken(c.taker.Token); err != nil {
				return nil, err
			}
		}
		size = min(2*size+1, limit)
	}
}
