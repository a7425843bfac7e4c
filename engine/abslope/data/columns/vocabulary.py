"""Words, without case or accents, by which labels are told from people's names."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


NAMES = _words("""
    aaron abdul abigail ada adam adams adele adrien agnes ahmed aisha akira alain alan albert alex alexander
    alexandra alexandre alexis alfred ali alice alicia alison allen alvarez amanda amber amelie amina amir
    amy ana anderson andre andrea andrew angela anita ann anna anne annie anthony antoine antoinette antonio
    arnaud arthur ashley audrey aurelie axel bailey baker barbara barbier barnes barry beatrice becker bell
    ben benjamin bennett benoit bernard bernier bertrand beth betty billy blanchard bob bonnet boris boyer
    brenda brian brigitte brooks brown bruce brun bruno camille campbell carl carla carlos carmen carol
    caroline carter catherine cecile cedric celine chan chang chantal charles charlie charlotte chen cheryl
    chevalier chloe chris christian christina christine christophe christopher claire clara clark clarke
    claude claudia clement cohen colette colin collins connor cook cooper costa cox craig cruz cynthia
    damien dan daniel daniela danielle dave david davies davis deborah denis dennis diallo diana diane diaz
    didier diego dmitri docteur doe dominique donald donna doris dorothy douglas dr dubois dufour dumas
    dumont dupont durand duval dylan edith eduardo edward edwards elaine eleanor elena elisabeth elise
    elizabeth ella ellen elodie emilie emily emma emmanuel eric erik erin ethan etienne eugene eva evans eve
    evelyn fabien fabrice fatima faure felix fernandez ferrari fiona fischer fisher florence flores fontaine
    foster fournier francesca francesco francis francisco franck francois francoise frank fred frederic
    gabriel garcia gareth garnier gary gauthier gautier genevieve geoffrey george georges georgia gerard
    gilles giovanni girard giulia giuseppe gloria gomez gonzalez gordon grace graham gray greg gregory
    guerin guillaume gupta hall hannah hans hansen harold harris harry hassan heather helen helene henri
    henry hernandez herve hill hiroshi hoffmann holmes howard huang hughes hugo hussain hussein ian ibrahim
    igor imran ines ingrid irene isaac isabel isabella isabelle ivan ivanov jack jackson jacob jacqueline
    jacques james jan jane janet jansen jason javier jean jeanne jeffrey jenkins jennifer jenny jensen
    jeremy jerome jerry jessica jill jim joan joanna joao joe joel johann johannes john johnson jonathan
    jones jordan jorge jose joseph joshua joyce juan judith jules julia julie julien juliette justin karen
    karim kate katherine kathleen kathryn katie kaur keith kelly ken kenneth kevin khan kim kimberly king
    kowalski kumar kwame kyle lacroix lambert larry lars larsen laura lauren laurence laurent lawrence lea
    leclerc lee lefebvre lefevre legrand leila lemaire lemoine leo leon leroy lewis li liam lily lin linda
    linh lisa liu loic lopez lorraine louis louise luc luca lucas lucia lucie lucy luis luke lydia madame
    madeleine mamadou manon manuel marc marcel marchand marco marcus margaret margot maria marie marion mark
    marta martha martin martine martinez mary mason masson mathieu mathilde matt matthew maurice max maxime
    megan mehdi mei melanie melissa mercier meunier meyer mia michael michel michelle miguel mike miller
    miss mitchell mlle mme mohamed mohammad mohammed monique monsieur moore moreau morel morgan morin morris
    mr mrs ms muhammad muller murphy murray myers nadia nakamura nancy naomi natalie natasha nathalie nathan
    neil nelson nguyen nicholas nick nicolas nicole nina noah nora norman novak obrien odile okafor olga
    oliver olivia olivier omar ortiz pablo pamela paolo parker pascal patel patricia patrick paul paula
    pauline pedro perez perrin peter peterson petit philip philippe phillips pierre piotr popov powell pr
    price priya prof quentin rachel rafael rahul raj ralph ramirez raphael raymond rebecca reed remi rene
    reyes reynolds ricardo richard richardson rita rivera riviere robert roberto roberts robin robinson
    rodriguez roger rogers roland romain romano ronald rosa ross rossi rousseau roussel roux roy russell
    russo ruth ryan sabine sally sam samantha samir samuel sanchez sanders sandra sandrine santos sara sarah
    sato schmidt schneider scott sean sebastien serge sergei shah sharma sharon shirley silva simon singh
    siobhan smith sofia sophia sophie stanley stefan stella stephane stephanie stephen steve steven stewart
    stuart sue sullivan susan suzanne suzuki sylvain sylvie tanaka tariq taylor teresa terry theo theresa
    thibault thierry thomas thompson tim timothy tina tom tony torres tracy tran traore turner tyler valerie
    vanessa vera veronique victor victoria vincent virginie vladimir wagner walker walsh walter wang watson
    wayne weber wei wendy william williams wilson wong wood wright wu xavier yamamoto yang yann yasmine
    yilmaz young youssef yuki yusuf yves yvonne zachary zhang zhao zoe
""")
"""Common given names, surnames and forms of address."""

ORDINARY = _words("""
    january february march april may june july august september october november december
    abdomen abdominal abnormal accident accidents acid active acute admission admitted adult african
    agression aigu air airway alcohol alert alive ambulance american anaesthesia and anesthesia animal ankle
    anterior arm arme armes arrest arret arterial artery asian assault assisted at attack autre autres avec
    avp back balle bas basic bay bed bicycle bike bilateral bite black blanche blast bleed bleeding bloc
    block blood blue blunt body bone bowel brain breast breathing brulure burn burns bus by bypass cancer
    car cardiac cardiology care caribbean category caucasian cell cells central cervical chest child choc
    chute class closed cold college collision coma combined complete compound concussion control contusion
    coronary cranien crash critical crush current cut cycle cyclist daily damage day dead death dechocage
    deep degree department deux device diabetes direct discharge disease disorder divorced domicile dose
    driver droit droite drowning drug dry early east eastern elective electrical eleve emergency employed en
    european explosion external extremity eye face facial facility faible failure fall family fast female
    femur ferme feu fire firearm first fixed flame fluid foot for foreign former fracture fresh from frozen
    full gas gauche general good grade grave green ground group groupe gun gunshot haemorrhage hand hanging
    harm haut hauteur hawaiian head health heart heavy height helicopter hemorrhage high hip hispanic home
    hot house hypertension impact in independent indian industrial infarction infection inhalation injury
    inpatient insurance insured intensive internal intubated invasive island islander isolated joint kidney
    knee knife known late lateral latino left leg leger level lieu life light limb line liver living lobe
    local long loss low lower lung machine major male managed married mask massive mechanical medicaid
    medical medicare medicine medium membre middle mild minor mixed moderate modere morning moto motor
    motorbike motorcycle mouth multiple muscle nasal native neck negative nerve never new night niveau no
    non none normal north northern not nursing occupant of old on open operating operative or oral organ
    orthopaedic orthopedic other outpatient oxygen pacific packed pain par partial passenger pay pedestrian
    pelvic pelvis penetrating peripheral physical pieton placebo plaie plasma plus police pompiers poor
    positive post posterior pre pressure primary private public publique pulmonary rail rapid rate
    reanimation red regional rehab rehabilitation renal repair respiratory response resus retired rhythm rib
    right risk road room roues route routine rural saline salle samu sang sans scene school second secondary
    self sepsis septic service severe shock short shot shoulder single sinus skilled skin skull small smoker
    smur soft soins south southern spinal spine sport sports stab stable stade stage stairs standard state
    stroke struck support sur surgery surgical syndrome system team term tertiary test the theater theatre
    therapy thermal third thoracic thorax time tissue to total traffic transfer transport trauma traumatic
    travail treatment truck tube type unit unstable upper urban urgence urgences urgent usual vascular
    vehicle velo venous ventilation very violence voie voiture walk walking ward warm water weapon weekend
    west western wheel white whole with without work wound yellow
""")
"""What the levels of a registry's categories are made of, in English and French."""

PLACES = _words("""
    center centre ch chu city clinic clinique county hopital hospital infirmary medical memorial royal saint
    sainte st university ward
""")
"""Beside one of these, a name is that of a place."""

NARRATIVE = _words("""
    avait been called daughter elle epouse etait father had has he her him his husband il mari mother
    neighbor neighbour sa said says ses she states their they told was were wife
""")
"""Words of a story, which no label has."""
