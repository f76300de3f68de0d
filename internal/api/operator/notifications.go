package operator

func (a *API) listNotifications(r *request) (any, error) {
	return a.Notify.Inbox(r.Context(), r.actor.ID)
}

func (a *API) readNotifications(r *request, _ struct{}) (any, error) {
	return map[string]bool{"read": true}, a.Notify.MarkRead(r.Context(), r.actor.ID)
}
