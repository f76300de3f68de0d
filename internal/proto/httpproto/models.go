package httpproto

import (
	"net/http"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/meter"
)

// mayNameModels is false for a built-in provider that has no models, where a field named "model" means something else.
func (f *flight) mayNameModels() bool {
	return f.tariff.models || catalog.BuiltIn(f.ticket.Credential.Provider) == nil
}

// Models implements gate.Content.
func (f *flight) Models(*gate.Ticket) (gate.Models, error) {
	if !f.mayNameModels() {
		return gate.Models{}, nil
	}
	if err := f.readForInspection(); err != nil {
		return gate.Models{}, err
	}
	t := f.ownTariff()
	// A socket may name its model in a later message, unless its provider reads the model from the query.
	startsModel := f.call.Method == http.MethodPost || f.call.WebSocket != nil && t.modelIn == "?model"
	return modelsOf(f.meterCall(t), t, t.format != "" || t.models && !t.free && startsModel)
}

func modelsOf(call meter.Call, t tariff, runsModel bool) (gate.Models, error) {
	named, err := meter.Models(call)
	if err != nil {
		return gate.Models{}, err
	}
	return gate.Models{Named: named, Default: runsModel && !meter.NamesModel(call, t.modelIn)}, nil
}

// meterCall describes the call to package meter. It has the body only if that is in memory.
func (f *flight) meterCall(t tariff) meter.Call {
	h := f.call.Header
	return meter.Call{
		Format: t.format, Provider: f.ticket.Credential.Provider, Path: f.path.Raw, Query: f.query,
		ContentType: h.Get("Content-Type"), Body: f.whole, FieldMask: h["X-Goog-Fieldmask"] != nil,
	}
}

// readForInspection reads the body into memory.
func (f *flight) readForInspection() error {
	if f.inspected {
		return nil
	}
	h := f.call.Header
	if len(h["Content-Type"]) > 1 {
		return fault.Policy("the call has two Content-Type headers, and servers differ on which counts").Try("send one")
	}
	if err := f.decompressBody(); err != nil {
		return err
	}
	// Where the length is known, the memory for the copies is taken first. Otherwise several bodies
	// could be read, only for all but one of them to be refused afterwards.
	declared := max(f.length, 0)
	if declared <= MaxWholeBody {
		if err := takeCopies(&f.ticket.Share, declared); err != nil {
			return err
		}
	}
	if err := f.readWhole("for its model and cost to be checked"); err != nil {
		return err
	}
	f.inspected = true
	return takeCopies(&f.ticket.Share, f.length-declared)
}

// takeCopies takes the memory for inspecting a large body: parsing it makes one copy, and adding an output cap makes another.
func takeCopies(claim *share.Claim, length int64) error {
	if length <= smallBody {
		return nil
	}
	return claim.TakeMemory(2 * length)
}
