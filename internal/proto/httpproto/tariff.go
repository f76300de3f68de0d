package httpproto

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/meter"
)

// tariff says how the calls of a capability are paid for: by tokens, by the call, not at all, or in a way that is not known.
type tariff struct {
	// format names the way in which calls report their tokens. It is empty if they are not billed by tokens.
	format  string
	perCall *money.Amount
	free    bool
	// models is set if calls choose a model. For calls with no format, modelIn says where they name it.
	models  bool
	modelIn string
}

// fee returns the fixed price of one call.
func (t tariff) fee() money.Amount {
	if t.perCall == nil {
		return 0
	}
	return *t.perCall
}

// findTariff sets the call's tariff. A custom capability that says nothing of its cost takes the tariff of the built-in one that it narrows.
func (f *flight) findTariff() error {
	c := f.ticket.Capability
	like := c
	if c.Meter == "" && !c.IsBuiltIn() && catalog.BuiltIn(c.Provider) != nil {
		all, err := f.ticket.Source().Of(f.context(), c.Provider)
		if err != nil {
			return err
		}
		all = slices.DeleteFunc(slices.Clone(all), func(other *catalog.Capability) bool { return !other.IsBuiltIn() || other.Host() != c.Host() })
		like = cmp.Or(catalog.Best(all, f.call.Method, f.path), c)
	}
	f.tariff = tariff{perCall: cmp.Or(c.Policy.PricePerCall, like.Policy.PricePerCall), free: like.Meter == catalog.Free, models: like.ChoosesModel(), modelIn: like.ModelIn}
	if !meter.Counts(like.Meter) {
		return nil
	}
	// Reading a stored answer repeats the answer's usage, and that is not billed again.
	onlyReads := f.call.Method != http.MethodPost && f.call.WebSocket == nil
	if onlyReads || !meter.Billed(like.Meter, f.path.Raw) {
		f.tariff.free = true
	} else {
		f.tariff.format = like.Meter
	}
	return nil
}

// ownTariff is the tariff of the call itself. Opening a socket is free where each of its messages is billed.
func (f *flight) ownTariff() tariff {
	t := f.tariff
	if f.call.WebSocket != nil && t.format == socketFormat {
		t.format, t.free = "", true
	}
	return t
}
