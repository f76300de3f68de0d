package telemetry

import (
	"crypto/rand"
	"encoding/hex"
	"math"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Numbers from OTLP's trace.proto. Spans are encoded here because OpenTelemetry's exporters link gRPC, which would slow the start of
// every command.
const (
	kindServer, kindClient             = 2, 3
	resourceAttributes, spanAttributes = 1, 9
	statusError                        = 2
)

// message is a protocol buffer.
type message []byte

func (m message) bytes(field protowire.Number, value []byte) message {
	return protowire.AppendBytes(protowire.AppendTag(m, field, protowire.BytesType), value)
}

func (m message) varint(field protowire.Number, value uint64) message {
	return protowire.AppendVarint(protowire.AppendTag(m, field, protowire.VarintType), value)
}

func (m message) fixed(field protowire.Number, value uint64) message {
	return protowire.AppendFixed64(protowire.AppendTag(m, field, protowire.Fixed64Type), value)
}

// attribute adds a KeyValue with a string, an int or a float64.
func (m message) attribute(field protowire.Number, key string, value any) message {
	var v message
	switch value := value.(type) {
	case string:
		v = v.bytes(1, []byte(strings.ToValidUTF8(value, "")))
	case int:
		v = v.varint(3, uint64(max(value, 0)))
	case float64:
		v = v.fixed(4, math.Float64bits(value))
	}
	return m.bytes(field, message{}.bytes(1, []byte(key)).bytes(2, v))
}

type span struct {
	trace      [16]byte
	id         [8]byte
	parent     []byte
	kind       uint64
	began      time.Time
	attributes message
}

func newSpan(trace [16]byte, parent []byte, kind uint64, began time.Time) *span {
	s := &span{trace: trace, parent: parent, kind: kind, began: began}
	_, _ = rand.Read(s.id[:]) // it never fails
	return s
}

// parseParent reads a W3C traceparent. parent is nil if it is not valid.
func parseParent(header string) (trace [16]byte, parent []byte, sampled bool) {
	if len(header) != 55 || header[:3] != "00-" || header[35] != '-' || header[52] != '-' {
		return trace, nil, false
	}
	raw, err := hex.DecodeString(header[3:35] + header[36:52] + header[53:])
	if err != nil || [16]byte(raw) == trace || [8]byte(raw[16:]) == [8]byte{} {
		return trace, nil, false
	}
	return [16]byte(raw), raw[16:24], raw[24]&1 == 1
}

// encode returns the span, ended now.
func (s *span) encode(name, requestID string, status int, code fault.Code, failed bool) message {
	m := s.attributes.attribute(spanAttributes, "keyvalet.request_id", requestID).
		bytes(1, s.trace[:]).bytes(2, s.id[:]).bytes(4, s.parent).bytes(5, []byte(name)).varint(6, s.kind).
		fixed(7, uint64(max(s.began.UnixNano(), 0))).fixed(8, uint64(max(time.Now().UnixNano(), 0)))
	if status != 0 {
		m = m.attribute(spanAttributes, "http.response.status_code", status)
	}
	if code != "" {
		m = m.attribute(spanAttributes, "error.type", string(code))
	}
	if failed {
		m = m.bytes(15, message{}.varint(3, statusError))
	}
	return m
}
