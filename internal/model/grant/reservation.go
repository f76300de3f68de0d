package grant

import (
	"crypto/rand"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// Reservation is an admitted action, with the money that is set aside for it until it settles.
// One with an amount has a row in the table holds, so that a crash cannot lose it.
type Reservation struct {
	RequestID, Owner, GrantID, Credential, Model string
	Amount                                       money.Amount

	// id is empty if no money is reserved.
	id string
	// day is the day on which the action began. Its cost counts for that day.
	day string
}

// Reserve sets aside the reservation's amount in the accounts of its grant and its credential.
func (b *Book) Reserve(tx *audit.Tx, r *Reservation) error {
	b.enter(tx)
	r.day = tx.Day()
	if r.Amount == 0 {
		return nil
	}
	r.id = rand.Text()
	b.addMoney(r, Totals{Held: r.Amount})
	return tx.Exec(`INSERT INTO holds (id, request_id, owner, day, grant_id, credential, model, amount, node) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)`,
		r.id, r.RequestID, r.Owner, r.day, r.GrantID, r.Credential, r.Model, int64(r.Amount), tx.Node())
}

// Settle replaces a reservation by what its action cost.
// If the reservation's row is not in the database, it was settled already or never committed, and nothing is changed.
func (b *Book) Settle(tx *audit.Tx, r *Reservation, charge money.Charge) error {
	b.enter(tx)
	if r.id != "" {
		deleted, err := store.One[int](tx.Context(), tx, `DELETE FROM holds WHERE id = $1 RETURNING 1`, r.id)
		if err != nil || deleted == 0 {
			return err
		}
	}
	b.addMoney(r, Totals{Spent: charge.Cost, Held: -r.Amount})
	key := usageKey{r.Owner, r.day, r.GrantID, r.Credential, charge.Model}
	usage := b.usage[key]
	usage.addCall(charge)
	b.usage[key] = usage
	return nil
}

func (b *Book) addMoney(r *Reservation, change Totals) {
	if change != (Totals{}) {
		b.addOn(r.day, r.GrantID, change)
		b.addOn(r.day, CredentialAccount(r.Owner, r.Credential), change)
	}
}
