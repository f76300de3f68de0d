-- From this format on, a sealed grant or credential may have limits on resources and branches, and rules.
-- No table changes. An earlier release would pass over those fields and allow too much, so it must refuse this database.
SELECT 1;
