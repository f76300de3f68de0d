package httpproto

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"

	"github.com/coder/websocket"
	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/rule"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/fields"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/meter"
)

// socketFormat is the token format that also runs over a WebSocket. There each response.create message is an action of its own.
const socketFormat = "openai-responses"

// fromCaller checks one message from the caller, and returns what to send. The message is read into memory, against the
// claim, only if its model or its cost must be known, or a rule reads it.
func (s *Socket) fromCaller(kind websocket.MessageType, source io.Reader, claim *share.Claim) (io.Reader, error) {
	f := s.f
	if limit := f.ticket.Capability.Policy.MaxRequestBodyBytes; limit != nil {
		source = &capped{source, *limit, f.overLimit("request", *limit)}
	}
	source = moving{f.ticket, source}
	principal, err := f.ticket.Current()
	if err != nil {
		return nil, fault.From(err)
	}
	billed := f.tariff.format == socketFormat
	limitsModels := len(principal.Grant.Limits.Models) > 0 && f.mayNameModels()
	rulesReadIt, err := f.ticket.RulesRead("body")
	if err != nil {
		return nil, fault.From(err)
	}
	if !billed && !limitsModels && !rulesReadIt {
		return source, nil
	}
	body, err := claim.ReadAll(source, -1, MaxWholeBody)
	if errors.Is(err, share.ErrTooLarge) {
		return nil, fault.New(fault.TooLarge, "a message is larger than %d MiB", MaxWholeBody>>20)
	}
	if err != nil {
		return nil, err
	}
	if err := takeCopies(claim, int64(len(body))); err != nil {
		return nil, err
	}
	m := &message{f: f, kind: kind, body: body, billed: billed, createsResponse: billed && gjson.GetBytes(body, "type").Str == "response.create"}
	if m.createsResponse {
		body, err = s.beginTurn(m)
	} else {
		err = f.ticket.Screen(m)
	}
	return bytes.NewReader(body), err
}

// fromUpstream scrubs and meters one message from the upstream.
func (s *Socket) fromUpstream(_ websocket.MessageType, source io.Reader, _ *share.Claim) (io.Reader, error) {
	return s.f.filter(source, func(scrubbed io.Reader) io.Reader {
		if s.f.tariff.format != socketFormat {
			return scrubbed
		}
		return io.TeeReader(scrubbed, &s.turns)
	}), nil
}

// message is one message from the caller of a socket. It is the gate.Content of an action inside the socket's ticket.
type message struct {
	f    *flight
	kind websocket.MessageType
	body []byte
	// billed is set on a socket whose responses are billed by tokens, and createsResponse for a message that starts one.
	billed, createsResponse bool
	bill                    *bill
}

func (m *message) meterCall(t *gate.Ticket) meter.Call {
	call := meter.Call{Format: m.f.tariff.format, Provider: t.Credential.Provider, Body: m.body}
	if m.f.tariff.modelIn == "message" {
		call.ContentType = "application/json"
	}
	return call
}

// Prepare implements gate.Content. Under a cap it refuses any message that could start work which the meter would not see.
func (m *message) Prepare(t *gate.Ticket) error {
	if m.billed && t.Capped() && (!m.createsResponse || meter.CheckMessage(m.body) != nil) {
		return fault.Policy("under a cap, this socket takes only plain response.create messages").Try("send nothing else")
	}
	return nil
}

// Models implements gate.Content.
func (m *message) Models(t *gate.Ticket) (gate.Models, error) {
	call := m.meterCall(t)
	// On most sockets a binary message is audio, which may begin with any byte and must not be refused as broken JSON.
	mayBeJSON := m.kind == websocket.MessageText || m.billed || call.ContentType != "" || json.Valid(m.body)
	if !m.f.mayNameModels() || !mayBeJSON {
		return gate.Models{}, nil
	}
	return modelsOf(call, m.f.tariff, m.createsResponse)
}

// Estimate implements gate.Content.
func (m *message) Estimate(t *gate.Ticket) (gate.Cost, error) {
	m.bill = &bill{tariff: m.f.tariff, ticket: t, requestBytes: int64(len(m.body))}
	return m.bill.estimate(m.f.broker.Prices, m.meterCall(t))
}

// Reach implements gate.Content. What a socket reaches was decided when it was opened.
func (*message) Reach(*gate.Ticket, string, bool) ([]gate.Reached, error) { return nil, nil }

// Variable implements rule.Subject. A message is the body, and all else is as it was for the call that opened the socket.
func (m *message) Variable(name string, r *rule.Rule) (any, error) {
	if name != "body" {
		return m.f.Variable(name, r)
	}
	body, err := fields.ReadJSON(string(m.body))
	if err == nil {
		err = spellingsOf(r).Check(body)
	}
	if err != nil {
		return nil, undecided(r, "message", err)
	}
	return body.JSON, nil
}

// Show implements gate.Content.
func (m *message) Show(t *gate.Ticket) (*grant.HeldCall, error) {
	shown := &grant.HeldCall{Method: "MESSAGE", Host: t.Host, Path: grant.Redact(m.f.path.Raw), Bytes: int64(len(m.body))}
	showBody(shown, bytes.NewReader(m.body))
	return shown, nil
}
