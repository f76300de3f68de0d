package scrub

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/url"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "5000")
	os.Exit(m.Run())
}

const key = `sk-live/Ab+9=x"<é>\ 0123456789~?`

// pieces yields its parts one read at a time.
type pieces []string

func (p *pieces) Read(to []byte) (int, error) {
	if len(*p) == 0 {
		return 0, io.EOF
	}
	n := copy(to, (*p)[0])
	if (*p)[0] = (*p)[0][n:]; (*p)[0] == "" {
		*p = (*p)[1:]
	}
	return n, nil
}

func each(text, format string) string {
	var b strings.Builder
	for _, c := range []byte(text) {
		fmt.Fprintf(&b, format, c)
	}
	return b.String()
}

func inJSON(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted[1 : len(quoted)-1])
}

func TestEveryFormOfASecretIsMasked(t *testing.T) {
	m, b64 := Secrets([]string{key}), base64.StdEncoding.EncodeToString
	for name, form := range map[string]string{
		"plain": key, "query": url.QueryEscape(key), "path": url.PathEscape(key), "twice in a URL": url.QueryEscape(url.QueryEscape(key)),
		"every byte": each(key, "%%%02x"), "JSON": inJSON(key), "PHP's JSON": strings.NewReplacer("/", `\/`, "é", `\u00e9`).Replace(inJSON(key)),
		"URL in JSON": strings.ReplaceAll(url.QueryEscape(key), "+", `\u002B`), "hex": hex.EncodeToString([]byte(key)),
		"base64": b64([]byte(key)), "base64 + 1": b64([]byte(":" + key + "!")), "base64 + 2": b64([]byte("a:" + key)),
		"base64url": base64.RawURLEncoding.EncodeToString([]byte("ab" + key)), "base64 in a URL": url.QueryEscape(b64([]byte("a" + key))),
	} {
		text := "before " + form + " after"
		got, _ := io.ReadAll(m.Reader(iotest.OneByteReader(strings.NewReader(text))))
		masked := strings.Count(string(got), "*") + len(Mark)
		if len(got) != len(text) || !bytes.Contains(got, []byte(Mark)) || masked < len(form)-12 || string(got) != m.String(text) {
			t.Errorf("%s: %s became %s", name, text, got)
		}
	}
}

// naive masks by trying every pattern at every place.
func naive(m *Matcher, text []byte) string {
	masked := make([]bool, len(text))
	for start := range text {
		for _, p := range m.patterns {
			size, _ := compareEscaped(text[start:], p)
			if bytes.HasPrefix(text[start:], []byte(p)) {
				size = max(size, len(p))
			}
			for i := range size {
				masked[start+i] = true
			}
		}
	}
	var out strings.Builder
	for i, run := 0, 0; i < len(text); i++ {
		switch run++; {
		case !masked[i]:
			out.WriteByte(text[i])
			run = 0
		case m.keepLength:
			out.WriteByte((Mark + "*")[min(run-1, len(Mark))])
		case run == 1:
			out.WriteString(Mark)
		}
	}
	return out.String()
}

func TestAnyChunkingGivesTheSameOutput(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		secrets := rapid.SliceOfN(rapid.StringMatching(`[ab]{6,9}|[ab/%25\\u0]{6,40}`), 1, 3).Draw(t, "secrets")
		m := Secrets(secrets)
		if rapid.Bool().Draw(t, "blocklist") {
			m = Blocklist(append(secrets, "ba"))
		}
		var text []byte
		for range rapid.IntRange(0, 8).Draw(t, "parts") {
			part := rapid.OneOf(rapid.SampledFrom(m.patterns), rapid.StringMatching(`[ab %\\u0256]{0,12}`)).Draw(t, "part")
			style := rapid.SampledFrom([]string{"%c", "%%%02x", `\u%04X`}).Draw(t, "style")
			from := rapid.IntRange(0, len(part)).Draw(t, "from")
			to := rapid.IntRange(from, len(part)).Draw(t, "to")
			part = part[:from] + each(part[from:to], style) + part[to:]
			text = append(text, part[:len(part)-min(len(part), rapid.SampledFrom([]int{0, 0, 0, 1, 4}).Draw(t, "cut"))]...)
		}
		var source pieces
		for rest := string(text); rest != ""; {
			n := min(rapid.IntRange(1, 60).Draw(t, "chunk"), len(rest))
			source, rest = append(source, rest[:n]), rest[n:]
		}
		var got bytes.Buffer
		_, err := io.CopyBuffer(struct{ io.Writer }{&got}, m.Reader(&source), make([]byte, rapid.IntRange(1, 200).Draw(t, "buffer")))
		if want := naive(m, text); err != nil || got.String() != want || m.String(string(text)) != want {
			t.Fatalf("%q\n   got %q\n whole %q\n  want %q (%v)", text, &got, m.String(string(text)), want, err)
		}
	})
}

func TestOnlyWhatCouldBeginAMatchIsHeldBack(t *testing.T) {
	r := Secrets([]string{key}).Reader(&pieces{"data: one\n\n", "data: sk-li", "on\n\n", "sk-"})
	for _, want := range []string{"data: one\n\n", "data: ", "sk-lion\n\n", "sk-"} {
		buffer := make([]byte, 100)
		if n, _ := r.Read(buffer); string(buffer[:n]) != want {
			t.Errorf("got %q, want %q", buffer[:n], want)
		}
	}
}

func TestABrokenStreamDoesNotReleaseTheStartOfASecret(t *testing.T) {
	got, err := io.ReadAll(Secrets([]string{key}).Reader(io.MultiReader(strings.NewReader("x "+key[:20]), iotest.ErrReader(io.ErrUnexpectedEOF))))
	if string(got) != "x " || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %q, %v", got, err)
	}
}

type flusher interface {
	io.WriteCloser
	Flush() error
}

func TestCompressedEventsAreDecodedAsTheyArrive(t *testing.T) {
	for name, open := range map[string]func(io.Writer) flusher{
		"gzip": func(w io.Writer) flusher { return gzip.NewWriter(w) }, "deflate": func(w io.Writer) flusher { return zlib.NewWriter(w) },
		"Deflate": func(w io.Writer) flusher { f, _ := flate.NewWriter(w, 5); return f }, "br": func(w io.Writer) flusher { return brotli.NewWriter(w) },
		"zstd": func(w io.Writer) flusher { z, _ := zstd.NewWriter(w); return z },
	} {
		var wire bytes.Buffer // it ends where the writer stands, so a decoder that reads ahead fails
		w := open(&wire)
		r, decoded, err := Decode(&wire, []string{name})
		if !decoded || err != nil {
			t.Fatal(name, err)
		}
		for _, event := range []string{"data: one\n\n", "data: two\n\n"} {
			_, _ = io.WriteString(w, event)
			got := make([]byte, 100)
			_ = w.Flush()
			if n, err := r.Read(got); string(got[:n]) != event || err != nil {
				t.Errorf("%s: got %q, %v", name, got[:n], err)
			}
		}
		if _, err := io.ReadAll(r); err == nil {
			t.Errorf("%s: a stream that was cut short ended without an error", name)
		}
	}
	if _, _, err := Decode(nil, []string{"compress"}); err == nil || Offer([]string{"GZIP;q=0.5, compress, *", "br, deflate"}) != "gzip;q=0.5, deflate" {
		t.Error("a coding that cannot be read was let through")
	}
}

func BenchmarkNoMatch(b *testing.B) {
	random := rand.NewChaCha8([32]byte{})
	noise := make([]byte, 3<<18)
	_, _ = random.Read(noise)
	event := `data: {"id":"chatcmpl-9f2","choices":[{"delta":{"content":"She said \"ask\",\nso see https://example.com/a%20b and its tasks."}}]}` + "\n\n"
	for name, text := range map[string]string{
		"prose":  strings.Repeat("The valet key starts the car and does not open the boot, so ask for the keys you need. ", 12000),
		"events": strings.Repeat(event, 8000),
		"base64": base64.StdEncoding.EncodeToString(noise),
		"binary": string(noise),
	} {
		b.Run(name, func(b *testing.B) {
			m, buffer := Secrets([]string{"sk-proj-4fXq9ZtLw2Ns8VbK1mYc7RhD0eGu5JaP3oTi6WxE"}), make([]byte, 32<<10)
			b.SetBytes(int64(len(text)))
			for b.Loop() {
				_, _ = io.CopyBuffer(struct{ io.Writer }{io.Discard}, m.Reader(strings.NewReader(text)), buffer)
			}
		})
	}
}
